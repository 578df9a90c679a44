"""The explorer in a real JupyterLab, which these tests start on loopback as `make lab` would."""

import json
import os
import re
import secrets
import shutil
import subprocess
import sys
import time

import psutil
import pytest
from playwright.sync_api import expect
from scipy.integrate import solve_ivp

import msmodel as ms
from msmodel import bundled

pytestmark = pytest.mark.xdist_group("lab")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lab")
    shutil.copy(bundled.root() / "notebooks/explore.ipynb", folder)
    return folder


@pytest.fixture(scope="module")
def address(folder, tmp_path_factory):
    home, token = tmp_path_factory.mktemp("jupyter"), secrets.token_hex(16)
    places = {f"JUPYTER_{name}_DIR": str(home / name) for name in ("CONFIG", "DATA", "RUNTIME")}
    command = [sys.executable, "-m", "jupyterlab", "--config", bundled.root() / "notebooks/jupyterlab.json"]
    command += ["--no-browser", "--ip=127.0.0.1", f"--notebook-dir={folder}"]
    with (home / "log").open("w") as log:
        server = psutil.Popen(
            command, env=os.environ | places | {"JUPYTER_TOKEN": token}, stdout=log, stderr=subprocess.STDOUT
        )
    try:
        for _ in range(1200):
            if server.poll() is not None or list(home.glob("RUNTIME/jpserver-*-open.html")):
                break
            time.sleep(0.1)
        records = list(home.glob("RUNTIME/jpserver-*.json"))
        assert records, (home / "log").read_text()
        yield f"http://127.0.0.1:{json.loads(records[0].read_text())['port']}/lab/tree/explore.ipynb?token={token}"
    finally:
        if server.poll() is None:
            for process in [*server.children(recursive=True), server]:
                process.kill()
            server.wait()


@pytest.fixture(scope="module")
def lab(watch, address):
    watched = watch()
    page = watched.page
    page.goto(address)
    expect(page.get_by_text("| Idle")).to_be_visible()
    page.get_by_role("menuitem", name="Run", exact=True).click()
    page.locator("#jp-mainmenu-run").get_by_text("Run All Cells", exact=True).click()
    expect(page.locator(".jp-InputPrompt", has_text="[2]").first).to_be_attached()
    expect(premium(page)).to_have_text("6.10")
    expect(premium(page)).to_be_in_viewport()
    yield watched
    assert (watched.outside, watched.dialogs) == ([], [])


def control(page, name):
    return page.locator(".msmodel .widget-inline-hbox").filter(has=page.get_by_text(name, exact=True))


def premium(page):
    return page.locator(".msmodel .figures strong").first


def choose_study(page, name, title):
    control(page, "Study").locator("select").select_option(label=name)
    expect(page.locator(".msmodel h4", has_text=title)).to_be_visible()


def disability_premium(age, interest=0.045, onset=1):
    """Dickson's (2006) contract by scipy alone."""

    def slopes(time, values):
        healthy, disabled, x, discount = *values[:2], age + time, (1 + interest) ** -time
        falling, dying = onset * (0.0004 + 3.4674e-6 * 10 ** (0.06 * x)), 0.0005 + 7.5858e-5 * 10 ** (0.038 * x)
        net = falling * healthy - 0.005 * disabled
        paid = 50_000 * disabled + 100_000 * dying * (healthy + disabled)
        return -net - dying * healthy, net - dying * disabled, discount * paid, discount * healthy

    *_, benefits, annuity = solve_ivp(slopes, (0, 30), [1, 0, 0, 0], rtol=1e-11, atol=1e-12).y[:, -1]
    return benefits / annuity


def test_sliders_move_the_premium_to_the_right_value_and_the_saved_study_gives_it(lab, folder):
    page = lab.page
    choose_study(page, "disability_income", "Disability income")
    expect(premium(page)).to_have_text("1,310.78")
    figure = page.locator(".msmodel img")
    expect(figure).to_have_attribute("alt", re.compile("disabled"))
    before = figure.get_attribute("src")

    handle = control(page, "Age").get_by_role("slider")
    handle.hover()
    box = handle.bounding_box()
    page.mouse.down()
    page.mouse.move(box["x"] + 35, box["y"] + 5, steps=3)
    page.mouse.up()
    age = int(control(page, "Age").locator(".widget-readout").inner_text())
    assert age > 30
    expect(premium(page)).to_have_text(f"{disability_premium(age):,.2f}")
    expect(figure).not_to_have_attribute("src", before)

    control(page, "Interest").get_by_role("slider").press("ArrowLeft")
    control(page, "healthy -> disabled").get_by_role("slider").press("ArrowRight")
    expected = disability_premium(age, 0.0425, 1.05)
    expect(premium(page)).to_have_text(f"{expected:,.2f}")
    expect(page.locator(".msmodel .figures")).to_contain_text("from 1,310.78")

    page.get_by_role("button", name="Save as a study").click()
    expect(page.locator(".msmodel").get_by_text("Saved as")).to_be_visible()
    saved = ms.load_study(folder / "explored.toml")
    prices = ms.price(saved.model, saved.contract, saved.policies, saved.basis)
    assert prices.premiums.net_premium.item() == pytest.approx(expected, rel=1e-6)

    page.get_by_role("button", name="Back to base case").click()
    expect(premium(page)).to_have_text("1,310.78")


def test_users_text_shows_as_typed_and_is_never_run(lab, odd_study):
    page, (script, formula, tex) = lab.page, odd_study.texts
    file = control(page, "or a study file").locator("input")
    file.fill(str(odd_study.path))
    file.press("Enter")
    explorer = page.locator(".msmodel")
    expect(explorer.get_by_role("heading", name=odd_study.title)).to_be_visible()
    control(page, f"{tex} -> {script}").get_by_role("slider").press("ArrowRight")
    expect(explorer).to_contain_text(f"Scale of {tex} -> {script}: 105% in place of 100%")
    expect(explorer.locator("img")).to_have_attribute("alt", re.compile(re.escape(formula)))
    options = control(page, "Policy").locator("option").all_inner_texts()
    assert [option.replace("\xa0", " ").partition(":")[0] for option in options] == odd_study.texts
    assert explorer.locator("script, mjx-container").count() == 0
    assert lab.dialogs == []
