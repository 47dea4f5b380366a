"""A real browser that keeps to this computer."""

import os


def start_chromium(find, folder):
    """`find` gives a program's path."""
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = find("chromium")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking "
    flags += "disable-component-update disable-sync disable-dev-shm-usage window-size=1400,1000"
    for flag in flags.split() + ["no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    options.add_argument(f"--user-data-dir={folder / 'browser'}")
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    return webdriver.Chrome(options, webdriver.ChromeService(find("chromedriver")))
