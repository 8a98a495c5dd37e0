import pytest

from flwr_fjdgd import InputError, simulate
from flwr_fjdgd.results.predictions import predict
from tests.tables.sites import sites

CLEAN = "agent,age,dose,ward,smoker,stage\nZürich,50,1500.5,Süd,True,1\n"


@pytest.fixture
def predicted(tmp_path):
    frame = sites().assign(smoker=[True, False] * 45, stage=[1, 2, 3, 1, 2] * 18)
    frame.to_parquet(tmp_path / "sites.parquet")
    run = simulate(dataset=tmp_path / "sites.parquet", category_columns="stage", num_rounds=5)
    run.save(tmp_path / "run")

    def predicted(content):
        (tmp_path / "new.csv").write_text(content, encoding="utf-8")
        return predict(tmp_path / "run", tmp_path / "new.csv").to_csv()

    return predicted


@pytest.mark.filterwarnings("error")
def test_another_order_locale_and_spelling_give_the_same_prediction(predicted):
    other = "Stage;Smoker;Ward;Dose;Age;Agent\n1,0;TRUE;süd;1.500,5;50;ZÜRICH\n"
    assert predicted(other) == predicted(CLEAN)


def test_rows_that_cannot_be_scored_are_named(predicted):
    with pytest.raises(InputError, match="line 2 has no agent"):
        predicted(CLEAN.replace("Zürich", ""))
    with pytest.raises(InputError, match="line 2: column 'age' has a number over 1e30"):
        predicted(CLEAN.replace(",50,", ",1e300,"))
