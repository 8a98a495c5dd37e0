import csv
from pathlib import Path

import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

from flwr_fjdgd import Run, simulate
from tests.tables.sites import sites

SCRIPT, FORMULA = "<script>alert(1)</script>$x^$", "=1+1"


@pytest.fixture(scope="module")
def browser(chromium):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=chromium, args=["--host-resolver-rules=MAP * ~NOTFOUND"]
        )
        yield browser
        browser.close()


def visit(browser, path):
    """Open a report on a phone's screen, and return its charts and its text."""
    page, events = browser.new_page(viewport={"width": 360, "height": 740}), []
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda what: events.append(what))
    page.on("request", lambda request: events.append(request.url))
    page.goto(path.absolute().as_uri())
    assert events == [path.absolute().as_uri()]
    assert page.locator("script").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    for svg in page.locator("figure svg").all():
        assert svg.bounding_box()["width"] > 300
        assert svg.locator("path").count() > 10
    charts = [figure.get_attribute("id") for figure in page.locator("figure").all()]
    return charts, page.text_content("body")


@pytest.mark.slow
def test_a_runs_report_draws_everything_and_names_stay_text(browser, fjdgd):
    sites().replace({"Zürich": SCRIPT, "Genève": FORMULA}).to_csv("t.csv", index=False)
    fjdgd("run", "--out", "run", dataset="t.csv", attack="non-finite", attackers="New York")
    charts, text = visit(browser, Path("run/report.html"))
    assert charts == ["test-accuracy", "train-loss", "graph", "agents", "trade-off"]
    assert all(word in text for word in (SCRIPT, FORMULA, "attacker", "mostly rejected"))
    for table in (Path("run/metrics.csv").read_text(), fjdgd("predict", "run", "t.csv").out):
        assert {row["agent"] for row in csv.DictReader(table.splitlines())} >= {
            SCRIPT,
            f"'{FORMULA}",
        }
    assert {row["agent"] for row in Run.load("run").metrics} == {SCRIPT, FORMULA}

    assert fjdgd("report", "run", "--figures").status == 0
    assert Path("run/figures/graph.png").read_bytes().startswith(b"\x89PNG")
    assert Path("run/figures/graph.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize("vary", ["stubbornness=0,0.5,1", "topology=ring,star"])
def test_a_comparisons_report_draws_everything(browser, fjdgd, vary):
    fjdgd(
        "compare",
        "--vary",
        vary,
        "--vary",
        "algorithm=fj-dgd-2,fedavg",
        "--out",
        "grid",
        num_rounds=5,
    )
    charts, _ = visit(browser, Path("grid/report.html"))
    assert charts[:3] == [f"{scope}-test-accuracy" for scope in ("local", "global", "worst-local")]
    assert charts[3:] == ["own-against-everyones", "gains"]


@pytest.mark.slow
def test_a_grid_of_attacks_draws_the_worst_case(browser, fjdgd):
    varied = ("attack=zeros,noise", "defense=none,auto", "topology=ring,star")
    fjdgd(
        "compare",
        *(f"--vary={each}" for each in varied),
        "--out",
        "grid",
        num_attackers=1,
        num_rounds=30,
    )
    page = browser.new_page()
    page.goto(Path("grid/report.html").absolute().as_uri())
    cells = page.locator("#worst-case-global-test-accuracy svg text").all_text_contents()
    worst = pd.read_csv("grid/comparison.csv").groupby(["defense", "topology"], sort=False).min()
    assert cells[-4:] == [f"{value:.3f}" for value in worst["global-test-accuracy"]]


@pytest.mark.slow
def test_a_fits_report_shows_the_gains_and_the_coefficients(browser, fjdgd):
    sites().replace({"Zürich": SCRIPT}).to_csv("t.csv", index=False)
    fjdgd("fit", "t.csv", "--label", "label", "--out", "fit")
    charts, text = visit(browser, Path("fit/report.html"))
    assert charts == ["gains"]
    assert all(words in text for words in ("Of 3 sites", "own units", "AUC", SCRIPT))


def test_a_thousand_agents_fit_in_ten_megabytes(tmp_path):
    simulate(
        num_agents=1000,
        topology="small-world",
        samples_per_agent=20,
        num_rounds=2,
        out_dir=tmp_path,
    )
    assert 100_000 < (tmp_path / "report.html").stat().st_size < 10_000_000
