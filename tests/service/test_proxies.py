"""Behind nginx with its defaults, from another origin, and as the image starts it."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from unittest.mock import Mock

import httpx
import pytest
from playwright.sync_api import expect, sync_playwright

import quietpath
from quietpath_app import cli, serve
from tests.processes import Service, eventually, free_port
from tests.service.test_page import BROWSER, OFFLINE
from tests.support import ASIAN_MODEL, asian

NGINX = shutil.which("nginx", path=f"{os.environ['PATH']}:/usr/sbin")
DOCKERFILE = (Path(__file__).parents[2] / "Dockerfile").read_text()
SMALL = {"model": ASIAN_MODEL, "product": asian(), "paths": 1000}
ENDLESS = SMALL | {"technique": "plain", "paths": 10**11}
CONFIG = """
daemon off; master_process off; pid nginx.pid; events {{}}
http {{
  access_log off;
  client_body_temp_path body; proxy_temp_path proxy;
  fastcgi_temp_path fastcgi; uwsgi_temp_path uwsgi; scgi_temp_path scgi;
  server {{ listen 127.0.0.1:{stripping}; location /desk/pricing/ {{ proxy_pass {url}/; }} }}
  server {{ listen 127.0.0.1:{passing}; location /desk/pricing/ {{ proxy_pass {url}; }} }}
}}
"""


@pytest.fixture(scope="module")
def prefixed():
    with Service("--root-path", "/desk/pricing/", "--cors-origins", "https://desk.example") as running:
        yield running


@pytest.fixture(scope="module")
def proxies(prefixed, tmp_path_factory):
    """The addresses of one that takes the prefix off, and of one that passes it on."""
    if not NGINX:
        pytest.skip("install nginx")
    folder, ports = tmp_path_factory.mktemp("nginx"), {"stripping": free_port(), "passing": free_port()}
    (folder / "nginx.conf").write_text(CONFIG.format(url=prefixed.url, **ports))
    process = subprocess.Popen([NGINX, "-p", folder, "-c", "nginx.conf", "-e", "error.log"])
    try:
        eventually((folder / "nginx.pid").exists)
        yield {name: f"http://127.0.0.1:{port}/desk/pricing/" for name, port in ports.items()}
    finally:
        process.terminate()
        process.wait()


@pytest.mark.long
@pytest.mark.parametrize("kind", ["stripping", "passing"])
def test_links_lead_through_the_proxy(proxies, kind):
    with httpx.Client(base_url=proxies[kind], trust_env=False) as http:
        reply = http.post("price?wait=0", json=ENDLESS)
        assert http.delete(reply.url.join(reply.headers["location"])).json()["status"] == "cancelled"
        docs = http.get("docs")
        links = re.findall(r"""(?:src=|href=|url: )["']([^"']+)""", docs.text)
        assert len(links) >= 3
        assert all(http.get(docs.url.join(link)).is_success for link in links)
        assert http.get("openapi.json").json()["servers"] == [{"url": "/desk/pricing"}]


@pytest.mark.long
@pytest.mark.skipif(not BROWSER, reason="no browser")
def test_the_page_prices_through_the_proxy(proxies):
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=BROWSER, args=OFFLINE).new_page()
        page.goto(proxies["stripping"])
        page.click("#price")
        expect(page.locator("#output .headline")).to_contain_text("4.03")


@pytest.mark.long
def test_a_batch_is_halved_to_pass_the_proxy_s_own_limit(proxies):
    def with_past(count):
        return SMALL | {"product": asian() | {"past_fixings": [50.123456789012] * count}}

    requests = [with_past(5000)] * 20 + [with_past(70_000), SMALL]  # 1.7 MB, then one of 1.2 MB by itself
    with quietpath.Client(proxies["stripping"]) as client:
        jobs = client.batch(requests)
    assert [job.status for job in jobs] == ["succeeded"] * 20 + ["failed", "succeeded"]
    assert (jobs[20].error.status, "proxy" in jobs[20].error.detail) == (413, True)


@pytest.mark.long
def test_only_the_named_origins_may_call(prefixed, service):
    def allowed(server, origin, method="POST"):
        asked = {"access-control-request-method": method, "access-control-request-headers": "authorization"}
        reply = server.http.options("/price", headers=asked | {"origin": origin})
        return reply.is_success and reply.headers.get("access-control-allow-origin") == origin

    assert all(allowed(prefixed, "https://desk.example", method) for method in ("POST", "PUT", "PATCH"))
    assert not allowed(prefixed, "https://other.example")
    assert not allowed(service, "https://desk.example")
    refusal = prefixed.http.post("/price", json={}, headers={"origin": "https://desk.example"})
    assert "Location" in refusal.headers["access-control-expose-headers"]


def test_the_probes_answer_head(service):
    assert [service.http.head(path).status_code for path in ("/health", "/ready")] == [200, 200]


@pytest.mark.long
def test_the_image_s_default_command_takes_a_redis_url(redis_url, tmp_path):
    [command] = re.findall(r"(?m)^CMD (.*)", DOCKERFILE)
    assert "QUIETPATH_DATA_DIR=" in DOCKERFILE
    settings = {"QUIETPATH_DATA_DIR": str(tmp_path), "QUIETPATH_REDIS_URL": redis_url}
    with Service(*json.loads(command)[1:], workers=0, **settings) as service:
        assert service.submit(SMALL)
    assert ("QUIETPATH_DATA_DIR is not used" in service.log, list(tmp_path.iterdir())) == (True, [])


def health_check():
    [command] = re.findall(r"(?m)^ +CMD (.*)", DOCKERFILE)
    return json.loads(command)[-1]


def test_the_image_s_health_check_passes_with_no_keys(service, monkeypatch):
    monkeypatch.setenv("QUIETPATH_PORT", str(service.port))
    assert subprocess.run([sys.executable, "-c", health_check()]).returncode == 0


def links_of_kubernetes(name, scheme, port):
    """The variables that a pod is given for a service."""
    address, link = "192.0.2.7", f"{name}_PORT_{port}_{scheme.upper()}"
    return {
        f"{name}_SERVICE_HOST": address,
        f"{name}_SERVICE_PORT": str(port),
        f"{name}_SERVICE_PORT_HTTP": str(port),
        f"{name}_PORT": f"{scheme}://{address}:{port}",
        link: f"{scheme}://{address}:{port}",
        f"{link}_PROTO": scheme,
        f"{link}_PORT": str(port),
        f"{link}_ADDR": address,
    }


@pytest.mark.parametrize("scheme", ["tcp", "udp"])
def test_the_variables_that_kubernetes_injects_are_no_settings(monkeypatch, scheme):
    """Neither the service nor its check is really run, since the default port is not the test's own."""
    monkeypatch.setattr(serve, "serve", start := Mock())
    monkeypatch.setattr("http.client.HTTPConnection", connect := Mock())
    connect.return_value.getresponse.return_value.status = 200
    monkeypatch.setattr(sys, "argv", ["quietpath", "serve"])
    monkeypatch.delenv("QUIETPATH_PORT", raising=False)
    cli.main()
    for name in ("QUIETPATH", "QUIETPATH_REDIS", "QUIETPATH_CACHE", "QUIETPATH_API", "QUIETPATH_WORKERS"):
        for variable, value in links_of_kubernetes(name, scheme, 80).items():
            monkeypatch.setenv(variable, value)
    cli.main()
    without_links, with_links = start.call_args_list
    assert with_links == without_links
    exec(health_check(), {})
    connect.assert_called_once_with("127.0.0.1", with_links.args[0].port)
