import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.testing import assert_allclose
from sklearn.linear_model import PoissonRegressor

from flwr_fjdgd import InputError, simulate
from flwr_fjdgd.fitting.fit import fit_table
from flwr_fjdgd.results.predictions import predict

pytestmark = pytest.mark.filterwarnings("ignore:The models")
DAYS = pd.date_range("2019-11-03 08:30", periods=60, freq="9D")
EPOCH, DAY = pd.Timestamp("1970-01-01"), pd.Timedelta(days=1)


def dated(cells):
    return pd.DataFrame({"agent": ["a", "b"] * 30, "when": cells, "label": np.arange(60) + 0.5})


def code_of(table, **given):
    run = simulate(dataset=table, num_rounds=0, test_fraction=0, **given)
    return run.summary["encoding"]["features"][0]


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d.%m.%y", "%d/%m/%Y", "%m/%d/%Y", "%m/%d/%y"),
        *("%d-%b-%y", "%d%b%Y", "%B %d, %Y", "%a, %d %b %Y", "%Y-%m", "%b %Y", "%Y-%m-%d %H:%M:%S"),
        *("%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%dT%H:%M+0530", "%m/%d/%Y %I:%M %p"),
    ],
)
def test_a_date_is_days_since_1970_in_any_usual_spelling(form):
    cells = DAYS.strftime(form)
    moments = pd.to_datetime(cells, format=form.replace("+0530", "%z"), utc=True).tz_localize(None)
    days, code = ((moments - EPOCH) / DAY).to_numpy(), code_of(dated(cells))
    assert_allclose([code["shift"], code["scale"]], [days.mean(), days.std()], rtol=1e-9)


@pytest.mark.parametrize("ending", ["xlsx", "parquet"])
def test_stored_dates_and_times_are_numbers(tmp_path, ending):
    table, path = dated(DAYS).assign(at=["07:15", "6:45 PM"] * 30), tmp_path / f"t.{ending}"
    (table.to_excel if ending == "xlsx" else table.to_parquet)(path, index=False)
    when, at = simulate(dataset=path, num_rounds=0, test_fraction=0).summary["encoding"]["features"]
    assert (when["shift"], at["shift"]) == pytest.approx(((DAYS.mean() - EPOCH) / DAY, 13.0))


def test_later_dates_follow_the_trend_in_the_order_that_training_had():
    run = fit_table({"dataset": dated(DAYS.strftime("%d/%m/%Y"))})
    later = pd.DataFrame({"agent": "a", "when": ["01/02/2022", "2022-02-01"]})
    expected = (pd.Timestamp("2022-02-01") - DAYS[0].normalize()) / DAY / 9 + 0.5
    assert_allclose(predict(run, later).prediction, expected, rtol=0.01)
    with pytest.raises(InputError, match="holds dates or times, but this cell is '30/02/2022'"):
        predict(run, later.assign(when=["01/02/2022", "30/02/2022"]))


def test_an_ambiguous_day_and_month_are_told_of_and_a_setting_settles_them():
    table = dated([f"01/{month:02}/2020" for month in range(1, 13)] * 5)
    with pytest.warns(UserWarning, match="'01/02/2020' could have the day or the month first"):
        assert len(code_of(table)["categories"]) == 12
    assert code_of(table, dates="month-first")["scale"] == pytest.approx(np.arange(12).std())
    assert code_of(table, dates="day-first")["scale"] > 100


def test_a_run_from_before_dates_were_numbers_resumes_with_its_categories(tmp_path):
    dated(list(DAYS[:6].strftime("%Y-%m-%d")) * 10).to_csv(path := tmp_path / "t.csv", index=False)
    simulate(dataset=path, dates="text", num_rounds=3, out_dir=tmp_path / "run")
    record = json.loads((stored := tmp_path / "run/checkpoints/run.json").read_text())
    del record["settings"]["dates"]
    stored.write_text(json.dumps(record))
    resumed = simulate(out_dir=tmp_path / "run", resume=True, num_rounds=6)
    unbroken = simulate(dataset=path, dates="text", num_rounds=6)
    assert torch.equal(resumed.models["weight"], unbroken.models["weight"])


def counted():
    random = np.random.default_rng(0)
    x = random.normal(size=300)
    return pd.DataFrame({"agent": "a", "x": x, "label": random.poisson(np.exp(1 + 0.9 * x))})


def test_counts_are_suggested_and_get_the_poisson_model():
    table = counted()
    with pytest.warns(UserWarning, match="set target=count"):
        simulate(dataset=table, target="number", num_rounds=0)
    given = {"dataset": table, "target": "count", "test_fraction": 0, "num_rounds": 1500}
    run = simulate(**given, regularization=0.0, algorithm="local")
    expected = (
        PoissonRegressor(alpha=0, tol=1e-9).fit(table[["x"]], table.label).predict(table[["x"]])
    )
    assert_allclose(predict(run, table).prediction, expected, rtol=2e-3)
    rmse = np.sqrt(((expected - table.label) ** 2).mean())
    assert run.summary["scores"]["measures"]["rmse"]["all-rows"] == pytest.approx(rmse, rel=1e-3)
    with pytest.raises(InputError, match="the count -1 is negative"):
        simulate(**given | {"dataset": table.assign(label=table.label - 1)})


def test_a_blend_of_probabilities_averages_the_expected_counts():
    table = counted().assign(agent=lambda t: np.where(t.label > 3, "many", "few"))
    given = {"dataset": table, "target": "count", "blend": "probabilities", "num_rounds": 50}
    shared, blended, local = (
        predict(simulate(**given, stubbornness=each), table).prediction for each in (0, 0.25, 1)
    )
    assert_allclose(blended, 0.25 * local + 0.75 * shared, rtol=1e-4)


def test_an_unseen_site_gets_the_shared_model():
    table = counted().assign(
        agent=list("abc") * 100, label=lambda t: t.x + np.arange(300) % 3 + 0.1
    )
    run, new = simulate(dataset=table, stubbornness=0.9), table[:2].assign(agent=["a", "d"], x=0.0)
    shared = simulate(dataset=table, stubbornness=0.0)
    with pytest.warns(UserWarning, match=r"has not seen \('d'\), and are scored with the shared"):
        own, unseen = predict(run, new).prediction
    each = predict(shared, table[:3].assign(x=0.0)).prediction
    assert unseen == pytest.approx(each.mean(), abs=1e-4)
    assert own < 0.3


def test_a_site_called_a_dot_is_missing():
    with pytest.warns(UserWarning, match="100 rows with no label or no agent"):
        run = simulate(
            dataset=counted().assign(agent=list("ab.") * 100), num_rounds=0, target="count"
        )
    assert run.summary["agents"] == ["a", "b"]


def test_an_empty_settings_file_is_told_of(fjdgd):
    Path("empty.toml").write_text("# nothing\n")
    assert "holds no settings" in fjdgd("check", "empty.toml").err


def test_a_table_that_is_too_wide_is_refused_before_its_cells_are_read(monkeypatch):
    monkeypatch.setattr("flwr_fjdgd.tables.table.read_numbers", None)
    table = pd.DataFrame(np.ones((6, 9000))).assign(agent=list("abcabc"), label=1)
    with pytest.raises(InputError, match=r"9,000 features are too many .* `fjdgd run"):
        fit_table({"dataset": table})
