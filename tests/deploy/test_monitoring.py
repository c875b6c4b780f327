"""What can be checked of deploy/prometheus and deploy/grafana at rest. test_compose.py runs their queries."""

import itertools
import subprocess
from pathlib import Path
from urllib.parse import urlsplit

import yaml

from tests.deploy import compose
from tests.deploy.monitoring import ALERTS, DASHBOARD
from tests.support.peers import ROOT, program

UNIT_TESTS = Path(__file__).with_name("alerts_test.yml")


def promtool(*arguments):
    done = subprocess.run([program("promtool"), *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_configuration_and_its_rules_are_valid():
    promtool("check", "config", "--lint-fatal", ROOT / "deploy/prometheus/prometheus.yml")


def test_every_alert_fires_when_it_should_and_is_in_the_manual():
    promtool("test", "rules", UNIT_TESTS)
    cases = [case for test in yaml.safe_load(UNIT_TESTS.read_text())["tests"] for case in test["alert_rule_test"]]
    names = {rule["alert"] for rule in ALERTS}
    assert {case["alertname"] for case in cases if case.get("exp_alerts")} == names
    manual = (ROOT / "docs/deployment.md").read_text()
    assert [name for name in names if f"`{name}`" not in manual] == []


def test_grafana_is_given_the_dashboard_and_a_way_to_prometheus():
    services = compose.services()
    grafana = services["grafana"]
    mounted = {target: source for _, source, target in compose.copies(grafana)}

    def provisioned(kind):
        (path,) = mounted[f"/etc/grafana/provisioning/{kind}"].iterdir()
        return yaml.safe_load(path.read_text())

    home = Path(grafana["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"])
    assert provisioned("dashboards")["providers"][0]["options"]["path"] == str(home.parent)
    assert (mounted[str(home.parent)] / home.name).is_file()
    (source,) = provisioned("datasources")["datasources"]
    url = urlsplit(source["url"])
    assert services[url.hostname]["ports"][0]["target"] == url.port
    scraping = yaml.safe_load((ROOT / "deploy/prometheus/prometheus.yml").read_text())
    assert source["jsonData"]["timeInterval"] == scraping["global"]["scrape_interval"]


def test_panels_have_their_own_ids_and_places():
    panels = DASHBOARD["panels"]
    assert len({panel["id"] for panel in panels}) == len(panels)
    cells = [
        cell
        for place in (panel["gridPos"] for panel in panels)
        for cell in itertools.product(*(range(place[at], place[at] + place[size]) for at, size in ("xw", "yh")))
    ]
    assert len(set(cells)) == len(cells) and max(cells)[0] < 24
