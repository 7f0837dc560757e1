import csv
import os
import shutil
from dataclasses import replace

import pytest

from artiq_pca_analysis import load, write_report
from tests.analysis.logs import INJECTION_TEXT, SMALL_LAB, simulate_log


@pytest.fixture
def browser(tmp_path):
    webdriver = pytest.importorskip("selenium.webdriver")
    chromium = shutil.which("chromium")
    driver = shutil.which("chromedriver")
    if not (chromium and driver):
        pytest.skip("chromium and chromedriver are not on PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    offline_flags = [
        "no-first-run",
        "disable-background-networking",
        "disable-component-update",
        "disable-sync",
    ]
    flags = [
        "headless",
        "disable-gpu",
        "disable-quic",
        f"user-data-dir={tmp_path / 'profile'}",
        *offline_flags,
    ]
    for flag in flags + ["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chrome:
        yield chrome


def test_report_renders_and_replays_in_browser(browser, lossy_log, tmp_path):
    from selenium.webdriver import Keys
    from selenium.webdriver.support.wait import WebDriverWait

    def find_elements(selector):
        return browser.find_elements("css selector", selector)

    data = load(lossy_log)
    write_report(data, tmp_path / "report.html", cycle=7)
    browser.get((tmp_path / "report.html").as_uri())
    assert [heading.text for heading in find_elements("h2")] == ["Findings", "Plots", "Replay", "Runs"]
    assert f"{data.summary.defect_free} of 500 cycles" in find_elements(".findings li")[0].text
    assert [image.get_property("naturalWidth") > 0 for image in find_elements("img")] == [True] * 6
    assert "</script><script>" in browser.title and "<img src=x" in find_elements("h1")[0].text

    images = data.occupancy(7)
    status = find_elements("output")[0]
    assert status.text == f"Image 1: {images[0].sum()} atoms"
    before = find_elements("canvas")[0].screenshot_as_png
    find_elements("button")[0].click()
    WebDriverWait(browser, 30).until(lambda _: "step" in status.text)
    find_elements("input")[0].send_keys(Keys.END)
    assert status.text.startswith(f"Image {len(images)}: {images[-1].sum()} atoms")
    assert find_elements("canvas")[0].screenshot_as_png != before
    assert browser.get_log("browser") == []
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0


def test_user_text_is_escaped_in_csv_and_terminal(analyze, tmp_path):
    def inject_special_text(record):
        return replace(record, reason=INJECTION_TEXT, planner=INJECTION_TEXT[record.number :][-30:])

    log = simulate_log(
        tmp_path / "@log.hdf5",
        SMALL_LAB,
        cycles=2,
        edit=lambda r: replace(inject_special_text(r), t1_us=r.number + 1.0),
    )
    status, out, _ = analyze(log, "--csv", tmp_path)
    assert status == 0 and "\x1b" not in out
    with (tmp_path / "cycles.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [(row["reason"], row["file"]) for row in rows] == [(f"'{INJECTION_TEXT}", "'@log.hdf5")] * 2


@pytest.mark.parametrize(("suffix", "signature"), [("pdf", b"%PDF"), ("svg", b"<svg")])
def test_plots_are_exported(analyze, tmp_path, suffix, signature):
    (tmp_path / "shots.csv").write_text("1,1,1,0\n1,1,1,1\n" * 30)
    assert analyze(tmp_path / "shots.csv", "--plots", tmp_path, "--plot-format", suffix)[0] == 0
    assert all(signature in (tmp_path / f"{name}.{suffix}").read_bytes() for name in ("sites", "drift"))


def test_report_overwrites_only_earlier_report(analyze, tmp_path):
    shots = tmp_path / "shots.csv"
    shots.write_text("1,1,1,0\n1,1,1,1\n")
    assert [analyze(shots, "--report", tmp_path / "out.html")[0] for _ in range(2)] == [0, 0]
    assert analyze(shots, "--report", shots)[0] == 2
    assert shots.read_text() == "1,1,1,0\n1,1,1,1\n"
    assert "no cycle 9" in analyze(shots, "--report", tmp_path / "out.html", "--cycle", 9)[2]


@pytest.mark.parametrize("suffix", ["pdf", "svg", "png"])
def test_plot_overwrites_only_earlier_plot(analyze, tmp_path, suffix):
    (tmp_path / "shots.csv").write_text("1,1,1,0\n1,1,1,1\n")
    arguments = (tmp_path / "shots.csv", "--plots", tmp_path, "--plot-format", suffix)
    assert [analyze(*arguments)[0] for _ in range(2)] == [0, 0]
    (tmp_path / f"sites.{suffix}").write_text("my own figure")
    assert analyze(*arguments)[0] == 2
    assert (tmp_path / f"sites.{suffix}").read_text() == "my own figure"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--report", "no folder/out.html"], "a folder that exists"),
        (["--losses", "."], "a file's name"),
        (["--csv", __file__], "is a file"),
        (["--cycle", 3], "--report"),
    ],
)
def test_output_arguments_are_validated_before_loading(analyze, arguments, message):
    status, _, messages = analyze("never opened.hdf5", *arguments)
    assert status == 2 and message in messages
