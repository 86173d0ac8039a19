"""The pages as a reader uses them: opened from disk, in Chromium."""

import base64
import io
import os
import shutil
import time
from urllib.parse import quote

import made_up_study
import numpy as np
import pypdfium2
import pytest
from made_up_study import report
from PIL import Image
from selenium import webdriver
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.by import By
from selenium.webdriver.support.ui import Select, WebDriverWait

from dipy_kronsc.plot.sheet import Panel, Row, save_sheet
from dipy_kronsc.workflows.bids.entry import read_picture
from dipy_kronsc.workflows.bids.marks import MARKS_FILE, read_marks

CHROMIUM, DRIVER = map(shutil.which, ("chromium", "chromedriver"))
pytestmark = pytest.mark.skipif(not (CHROMIUM and DRIVER), reason="needs Chromium")
ODD = "sub-3_acq-<i>#%é\"'&"
REPORTS = {
    "sub-10_ses-a": report(snr=100.0),
    "sub-2_ses-a": report(snr=9.0),
    ODD: report(motion={"mean_framewise_displacement": 1.9}),
    **{f"sub-{n}": report(snr=n + 0.5) for n in range(40, 70)},
}
del REPORTS[ODD]["motion"]["spread_mm"]
COLOURS = {"mask": (1, 0, 0), "volume": (0, 1, 0), "before": (0, 0, 1)}
COLOURS |= {"after": (1, 0, 1), "field": (0, 1, 1)}


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    options = webdriver.ChromeOptions()
    options.binary_location = CHROMIUM
    flags = [
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-sync",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-dev-shm-usage",
        "--window-size=1366,768",
    ]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")
    for flag in *flags, f"--user-data-dir={tmp_path_factory.mktemp('profile')}":
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    with webdriver.Chrome(options, webdriver.ChromeService(DRIVER)) as driver:
        yield driver


@pytest.fixture
def page(browser, tmp_path):
    """The browser on the overview of a new study; no script may fail meanwhile."""
    browser.get(rerun(tmp_path).as_uri())
    yield browser
    assert not browser.get_log("browser")


def rerun(out):
    return made_up_study.write(out, made_up_study.entries_of(REPORTS))


def find(page, selector):
    return page.find_element(By.CSS_SELECTOR, selector)


def each(page, selector, expression):
    script = (
        f"return [...document.querySelectorAll(arguments[0])].map(e => {expression})"
    )
    return page.execute_script(script, selector)


def shown(page):
    return each(page, "tbody tr:not([hidden]) a", "e.textContent")


def excluded(page):
    expression = "[e.cells[0].textContent, e.querySelector('[type=text]').value]"
    return dict(each(page, "tr:has(:checked)", expression))


def sort_by(page, title):
    page.find_element(By.XPATH, f"//th/button[.='{title}']").click()
    return shown(page)


def wait(page, condition):
    WebDriverWait(page, 30, 0.02).until(lambda _: condition())


def test_the_table_sorts_and_filters_under_a_header_that_stays(page):
    worst_first = shown(page)
    assert worst_first[:2] == ["sub-2_ses-a", ODD]
    rising = sort_by(page, "SNR")
    assert [REPORTS[name]["snr"] for name in rising] == sorted(
        each["snr"] for each in REPORTS.values()
    )
    assert sort_by(page, "SNR")[0] == "sub-10_ses-a"
    assert sort_by(page, "Motion (mm)")[-1] == sort_by(page, "Motion (mm)")[-1] == ODD
    assert sort_by(page, "Scan")[:3] == ["sub-2_ses-a", ODD, "sub-10_ses-a"]
    assert sort_by(page, "State") == worst_first

    page.execute_script("scrollTo(0, 700)")
    (first_row, *_), (top, *_) = (
        each(page, cells, "e.getBoundingClientRect().top") for cells in ("td", "th")
    )
    assert first_row < 0 < top < 60

    find(page, "#search").send_keys("SES-a noise")
    assert shown(page) == ["sub-2_ses-a"]
    assert len(each(page, "#plots svg:first-child a:not(.faint)", "1")) == 1
    find(page, "#search").send_keys(Keys.BACKSPACE * 11)
    Select(find(page, "#only")).select_by_visible_text("All but the fine")
    assert shown(page) == worst_first[:2]


def test_a_point_leads_to_its_scan_and_that_to_the_next_and_back(page, tmp_path):
    circles = each(page, "#plots svg:first-child circle", "+e.getAttribute('cy')")
    assert len(circles) == len(REPORTS) and np.argmax(circles) == len(circles) - 1
    ActionChains(page).click(find(page, "#plots circle.poor")).perform()
    wait(page, lambda: page.title == "sub-2_ses-a")
    assert "SNR of 9, beyond the limit of 10" in find(page, "#reasons").text
    assert find(page, "#values .poor").text == "9.00"
    find(page, "body").send_keys(Keys.ARROW_RIGHT)
    wait(page, lambda: page.title == ODD)
    assert page.current_url.endswith(f"/pages/{quote(ODD)}.html")
    assert not each(page, "i", "1")
    find(page, "[rel=prev]").click()
    assert page.title == "sub-2_ses-a"
    find(page, "[rel=up]").click()
    assert page.current_url == (tmp_path / "report.html").as_uri()


def test_marks_survive_a_reload_and_a_rerun_and_are_saved(page, tmp_path):
    notes = {"sub-2_ses-a": '=1+1 "noisy"; très', ODD: "</script> moved"}
    find(page, "tbody [type=checkbox]").click()
    find(page, "tbody [type=text]").send_keys(notes["sub-2_ses-a"])
    find(page, "tbody tr:nth-child(2) a").click()
    assert not find(page, "[type=checkbox]").is_selected()
    find(page, "[type=checkbox]").click()
    find(page, "[type=text]").send_keys(notes[ODD], Keys.ARROW_LEFT, Keys.ENTER)
    page.back()
    assert excluded(page) == notes
    rerun(tmp_path)
    page.refresh()
    assert excluded(page) == notes and "Save them" in find(page, "#unsaved").text

    where = {"behavior": "allow", "downloadPath": str(tmp_path)}
    page.execute_cdp_cmd("Browser.setDownloadBehavior", where)
    find(page, "#save").click()
    saved = tmp_path / MARKS_FILE
    wait(page, lambda: saved.exists() and saved.stat().st_size)
    assert read_marks(saved) == notes
    assert "sub-2\tses-a\tsub-2_ses-a\t\"'=1+1" in saved.read_text("utf-8")

    # A colleague gets the file alone, and takes one mark back.
    page.execute_script("localStorage.clear()")
    rerun(tmp_path)
    page.refresh()
    assert excluded(page) == notes and "Save them" not in find(page, "#unsaved").text
    find(page, "tbody [type=checkbox]").click()
    page.refresh()
    assert list(excluded(page)) == [ODD]
    # A file that is saved later still has the last word.
    os.utime(saved, (0, time.time() + 5))
    rerun(tmp_path)
    page.refresh()
    assert excluded(page) == notes


def test_a_rerun_of_one_scan_costs_the_older_overview_no_mark(page, tmp_path):
    find(page, "tbody [type=checkbox]").click()
    (saved := tmp_path / MARKS_FILE).write_text("scan\nsub-2_ses-a\n")
    os.utime(saved, (0, time.time() + 5))
    older = (tmp_path / "report.html").read_bytes()
    made_up_study.write(tmp_path, made_up_study.entries_of({"sub-2_ses-a": report()}))
    (tmp_path / "report.html").write_bytes(older)
    find(page, "tbody a").click()
    find(page, "[rel=up]").click()
    assert excluded(page) == {"sub-2_ses-a": ""}


def test_links_carry_the_marks_but_another_study_has_its_own(page, tmp_path):
    find(page, "tbody [type=checkbox]").click()
    # As in a browser that gives each file a storage of its own.
    page.execute_script("addEventListener('click', () => localStorage.clear())")
    find(page, "tbody a").click()
    assert find(page, "[type=checkbox]").is_selected() and "#" not in page.current_url
    (other := tmp_path / "other").mkdir()
    page.get(rerun(other).as_uri())
    assert not excluded(page)


def test_the_distortion_flips_and_print_cuts_no_picture(browser, tmp_path):
    rows = [
        Row(name, name, [Panel("", np.full((400, 960, 3), colour, "f4"), "LR")])
        for name, colour in COLOURS.items()
    ]
    save_sheet(rows, tmp_path / "a #1.png")
    (entry,) = made_up_study.entries_of({"sub-1": report()})
    entry.pictures.append(read_picture(tmp_path / "a #1.png"))
    made_up_study.write(tmp_path, [entry])
    browser.get((tmp_path / "pages/sub-1.html").as_uri())

    def seen(image):
        """Return the height over the width of each row's colour in an `image`."""
        pixels = np.asarray(image.convert("RGB"))
        shapes = {}
        for name, colour in COLOURS.items():
            found = abs(pixels / 255 - colour).max(axis=2) < 0.05
            if found.any():
                shapes[name] = found.any(axis=1).sum() / found.any(axis=0).sum()
        return shapes

    browser.execute_script("document.querySelector('.flip').scrollIntoView(false)")
    for name, moment in ("after", 500), ("before", 1500):
        script = "const [a] = document.getAnimations(); a.pause(); a.currentTime = "
        browser.execute_script(f"{script}{moment}")
        screen = Image.open(io.BytesIO(browser.get_screenshot_as_png()))
        assert seen(screen).keys() & {"before", "after"} == {name}

    printed = []
    with pypdfium2.PdfDocument(base64.b64decode(browser.print_page())) as document:
        assert len(document) > 1
        for sheet in document:
            shapes = seen(sheet.render().to_pil())
            assert sheet.get_textpage().get_text_bounded().count("sub-1") >= len(shapes)
            printed += shapes.items()
    assert printed == [(name, pytest.approx(400 / 960, abs=0.01)) for name in COLOURS]
