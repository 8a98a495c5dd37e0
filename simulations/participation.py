"""What it costs when only some agents take part in a round."""

from simulations.study import GLOBAL, HET_2, ZERO_START, Study, main

GRAPHS = {"the paper's, 100 agents": {}, "a ring of 20": {"topology": "ring", "num_agents": 20}}


def half(study: Study) -> None:
    shares = ({"num_rounds": 300}, {"num_rounds": 600, "fraction_train": 0.5})
    rows = []
    for name, graph in GRAPHS.items():
        cases = [ZERO_START | HET_2 | graph | share | {"algorithm": "dgd"} for share in shares]
        rows.append([name, *(each.show(GLOBAL) for each in study.measure("mnist", cases, seeds=3))])
    study.table("DGD on Het-2", ["graph", "all, 300 rounds", "half, 600 rounds"], rows)


if __name__ == "__main__":
    main("participation", __doc__, {"half": half})
