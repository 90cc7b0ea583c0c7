"""The dashboard of a live cluster that has TLS and tokens, in headless Chromium and over plain HTTP calls."""

import shutil

import pytest
from prometheus_client.parser import text_string_to_metric_families
from selenium import webdriver
from selenium.webdriver.common.by import By

from geolayer.errors import AccessDenied, InvalidInput
from geolayer.plumbing.security import Security
from geolayer_coordinator.dashboard.server import DashboardServer
from tests.conftest import skip_or_fail_in_ci
from tests.coordinator.live import FETCH_MS, ask, create_documents, fetch, read_rounds
from tests.support.cluster import running_cluster
from tests.support.inprocess import eventually

MARKUP = '<img src=x onerror="document.title=1">'


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with running_cluster(tmp_path_factory.mktemp("cluster"), secure=True) as cluster:
        create_documents(cluster, "a", range(20))
        with cluster.target.connect("a") as db:
            db.query(
                f"MATCH (d:Doc {{id: 1}}) CREATE (d)<-[:`{MARKUP}`]-(:Doc:Secret:`{MARKUP}` {{id: $id}})",
                {"id": MARKUP},
            )
        policy = cluster.folder / "policy.toml"
        policy.write_text('[[residency]]\nlabel = "Secret"\nhomed_in = ["a"]\n')
        ask(cluster, "configure", "--policy", policy, "--clear-log")
        with cluster.target.connect("c") as db:
            for _ in range(3):
                read_rounds(db, 7, slo_ms=10)
        ask(cluster, "rebalance")
        yield cluster


@pytest.fixture(scope="module")
def read_token(cluster):
    return (cluster.folder / "security" / "read.token").read_text().strip()


@pytest.fixture
def browser():
    chromium, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (chromium and driver):
        skip_or_fail_in_ci("needs chromium and chromium-driver")
    options = webdriver.ChromeOptions()
    options.binary_location, options.accept_insecure_certs = chromium, True
    for flag in (
        "--headless",
        "--no-sandbox",
        "--disable-dev-shm-usage",
        "--window-size=1440,1400",
        "--no-proxy-server",
    ):
        options.add_argument(flag)
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as browser:
        yield browser


def texts(browser, selector):
    """Read in one step, as the page may refresh at any moment."""
    script = "return [...document.querySelectorAll(arguments[0])].map((element) => element.textContent)"
    return browser.execute_script(script, selector)


def submit(browser, **values):
    for name, value in values.items():
        field = browser.find_element(By.ID, name)
        field.clear()
        field.send_keys(value)
    field.send_keys("\n")


def test_the_page_in_a_browser(cluster, read_token, browser):
    url = ask(cluster, "status")["dashboard"]
    browser.get(url)
    eventually(browser.find_element(By.ID, "token").is_displayed)
    submit(browser, token="wrong")
    eventually(lambda: texts(browser, "#sign-in-error") == ["The cluster does not know that token."])
    assert not texts(browser, "#dcs td")

    submit(browser, token=read_token)
    eventually(lambda: texts(browser, "#dcs .state.up") == ["a", "b", "c"])
    assert texts(browser, ".chip") == [
        "3 of 3 DCs up",
        "epoch 2 · auto",
        "nearest routing",
        "links shaped by the relay",
    ]
    assert "a – b: 20 ms, 100 Mbit/s" in texts(browser, "#network .link")
    assert texts(browser, "#layers .group:not(.carried)") == ["a, b, c"]
    assert texts(browser, "#timeline .column")
    assert texts(browser, "#plans td:nth-child(4)") == ["rebalance", "configure: the policy changed"]
    home_usd = ask(cluster, "status")["assessment"]["home"]["total_usd"]
    assert f"No copies${home_usd:,.2f}" in texts(browser, "#bill .bill p")

    submit(browser, label="Doc", value="7")
    eventually(lambda: texts(browser, ".vertex"))
    copy = browser.find_element(By.CSS_SELECTOR, '[aria-label="record in c: copy"]')
    copy.click()
    assert (copy.text, texts(browser, ".why")[0].endswith("It serves reads from c.")) == ("3", True)

    submit(browser, value=MARKUP)
    eventually(lambda: f"{MARKUP} out" in texts(browser, ".vertex td"))
    assert MARKUP in texts(browser, ".vertex > p")[0]
    assert "A residency rule forbids a copy" in texts(browser, ".why")[0]
    submit(browser, key=MARKUP)
    eventually(lambda: MARKUP in "".join(texts(browser, "#whereabouts .error")))
    assert (browser.title, texts(browser, "main img")) == ("GeoLayer", [])

    cluster.kill("b")
    eventually(lambda: texts(browser, "#dcs .state.down") == ["b"])
    assert "waiting for b" in browser.find_element(By.ID, "notice").text
    cluster.start()

    loaded = browser.execute_script(
        "return performance.getEntriesByType('resource').map((entry) => entry.name)"
    )
    assert loaded and all(name.startswith(f"{url}/") for name in loaded)
    assert [entry for entry in browser.get_log("browser") if entry["source"] != "network"] == []


@pytest.mark.parametrize("path", ["/api/page", "/api/vertex?label=Doc&key=id&value=7", "/metrics"])
def test_data_needs_a_token(cluster, read_token, path):
    assert fetch(cluster, path)[0] == fetch(cluster, path, Authorization="Bearer wrong")[0] == 401
    assert fetch(cluster, path, Authorization=f"Bearer {read_token}")[0] == 200


@pytest.mark.parametrize(
    ("path", "status"),
    [
        ("/../server.py", 404),
        ("/api/vertex?value=x", 400),
        ("/api/vertex?value=-1", 400),
        ("/api/vertex", 400),
    ],
)
def test_bad_requests_are_told_so(cluster, read_token, path, status):
    assert fetch(cluster, path, Authorization=f"Bearer {read_token}")[0] == status


def test_a_read_token_can_look_but_not_steer(cluster, read_token, tmp_path):
    assert ask(cluster, "status", "--token", read_token)["epoch"] == 2
    for name, *options in ("rebalance",), ("configure", "--clear-log"), ("trace", "--out", tmp_path):
        with pytest.raises(AccessDenied, match="admin"):
            ask(cluster, name, *options, "--token", read_token)


def test_metrics_give_the_epochs_the_log_and_the_prediction(cluster, read_token):
    _, text = fetch(cluster, "/metrics", Authorization=f"Bearer {read_token}")
    samples = (sample for family in text_string_to_metric_families(text) for sample in family.samples)
    value = {(sample.name, *sample.labels.values()): sample.value for sample in samples}
    assert value["geolayer_plan_epoch", "auto"] == value["geolayer_dc_active_epoch", "a"] == 2
    assert value["geolayer_log_requests", "read"] == 3
    assert value["geolayer_predicted_read_mean_seconds", "home"] == pytest.approx(
        (20 + FETCH_MS) / 1000, abs=0.001
    )


def test_an_open_dashboard_stays_on_loopback():
    with pytest.raises(InvalidInput, match="open to other machines"):
        DashboardServer("0.0.0.0:0", Security(), None, allow_insecure=False)
    with DashboardServer("127.0.0.1:0", Security(), None, allow_insecure=False) as server:
        statuses = [
            server.respond("/", host, "")[0] for host in ("localhost:80", "[::1]", "site.example", "")
        ]
        assert statuses == [200, 200, 403, 403]
        with pytest.raises(InvalidInput, match="already in use"):
            DashboardServer(server.url.removeprefix("http://"), Security(), None, allow_insecure=False)
