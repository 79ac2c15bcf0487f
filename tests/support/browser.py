"""Headless Chromium, which downloads nothing of its own."""

import os
from contextlib import contextmanager, suppress

from selenium import webdriver
from selenium.common.exceptions import StaleElementReferenceException
from selenium.webdriver.chrome.service import Service
from selenium.webdriver.common.by import By
from selenium.webdriver.remote.webelement import WebElement

from tests.support.box import wait_for
from tests.support.web import PASSWORD

_FLAGS = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
DESKTOP, PHONE = (1200, 800), (375, 720)


class _Element(WebElement):
    """The first that fits a selector. A page may draw it anew between finding and using it, so it is found again."""

    def __init__(self, driver, selector):
        self._find = lambda: wait_for(lambda: driver.find_elements(By.CSS_SELECTOR, selector))[0].id
        super().__init__(driver, self._find())

    def _execute(self, command, params=None):
        for _ in range(5):
            with suppress(StaleElementReferenceException):
                return super()._execute(command, params)
            self._id = self._find()
        return super()._execute(command, params)


class Browser:
    def __init__(self, driver, downloads):
        self.driver, self.downloads = driver, downloads
        self.run = driver.execute_script

    def resize(self, width, height):
        metrics = {"width": width, "height": height, "screenWidth": width, "screenHeight": height}
        metrics |= {"deviceScaleFactor": 1, "mobile": width < 700}
        self.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)

    def clear(self):
        self.driver.get("about:blank")
        self.resize(*DESKTOP)

    def log_in(self, url, name, password=PASSWORD):
        self.driver.get(url)
        self.find("[name=name]").send_keys(name)
        self.find("[name=password]").send_keys(password + "\n")
        self.find("#verdict")

    def download(self, kind):
        """The bytes that the browser saves, of the station that is shown."""
        self.find("nav [href*=download]").click()
        self.choose("format", kind)
        self.find("#download").click()
        self.wait_text("#news", "B.")  # its size, whether it is whole or partial
        path = self.downloads / self.text("#news").split()[0]
        wait_for(lambda: path.exists() and path.stat().st_size)
        saved = path.read_bytes()
        path.unlink()
        return saved

    def go(self, fragment):
        """Returns when the page has been told of the change."""
        script = """
            const [fragment, done] = arguments, before = location.hash;
            addEventListener("hashchange", () => done(), {once: true});
            location.hash = fragment;
            if (location.hash === before) done();"""
        self.driver.execute_async_script(script, fragment)

    def find(self, selector):
        return _Element(self.driver, selector)

    def count(self, selector):
        return self.run("return document.querySelectorAll(arguments[0]).length", selector)

    def text(self, selector="body"):
        return self.run("return document.querySelector(arguments[0])?.innerText ?? ''", selector)

    def wait_text(self, selector, words):
        try:
            wait_for(lambda: words in self.text(selector))
        except AssertionError:
            raise AssertionError(f"{selector} never said {words!r}; the page says {self.text()!r}") from None

    def wait_a_poll(self):
        """Until the page has heard from its server again."""
        self.run("performance.clearResourceTimings()")
        wait_for(lambda: self.run("return performance.getEntriesByType('resource').length"))

    def choose(self, name, value):
        self.find(f"[name={name}] [value='{value}']").click()

    def give_order(self, button, why):
        self.find(button).click()
        self.find("[name=why]").send_keys(why + "\n")
        wait_for(lambda: not self.count("dialog[open]"))

    def complaints(self):
        """Errors in scripts, and breaches of the content security policy."""
        return [line["message"] for line in self.driver.get_log("browser") if line["source"] != "network"]


@contextmanager
def chromium(program, driver_program, folder):
    options = webdriver.ChromeOptions()
    options.binary_location = program
    for flag in [*_FLAGS.split(), "disable-sync", "disable-dev-shm-usage", f"user-data-dir={folder / 'profile'}"]:
        options.add_argument(f"--{flag}")
    if os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    options.set_capability("goog:loggingPrefs", {"browser": "WARNING"})
    options.add_experimental_option("prefs", {"download.default_directory": str(folder / "downloads")})
    with webdriver.Chrome(options, Service(driver_program)) as driver:
        browser = Browser(driver, folder / "downloads")
        browser.resize(*DESKTOP)
        yield browser
