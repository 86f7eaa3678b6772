"""A real server that has keys."""

import re
import ssl
import tempfile

import httpx

from tests.servers import RTREG, Server


class LockedServer(Server):
    """`get` and the like show the token; `stranger` does not. Both check the certificate."""

    def __init__(self, data_dir, keys, *flags, command=(*RTREG, "serve"), **options):
        self.data_dir, self.keys, self._options = data_dir, keys, options
        self.token = (keys / "token").read_text().strip()
        self.bearer = {"Authorization": f"Bearer {self.token}"}
        self.tls = ssl.create_default_context(cafile=keys / "tls.crt")
        self.tls.verify_flags |= ssl.VERIFY_X509_STRICT
        self._http = httpx.Client(trust_env=False, timeout=30, verify=self.tls, headers=self.bearer)
        self._log = tempfile.TemporaryFile("a+")  # noqa: SIM115
        self._command = [*map(str, (*command, "--data-dir", data_dir, "--keys", keys, *flags))]
        self.port, self.endpoint = 0, "tcp://127.0.0.1:0"
        self.start()

    def stranger(self, **options):
        return httpx.Client(base_url=self.url, trust_env=False, verify=self.tls, **options)


def metrics(server):
    lines = server.get("/metrics").raise_for_status().text
    return {name: float(value) for name, value in re.findall(r"^(\w\S*) (\S+)$", lines, re.M)}
