"""Drives the daemon at DOCKER_HOST, which has the image bb, with Docker's SDK for Python."""
import io
import tarfile

import docker


def want(got, expected):
    assert got == expected, f"got {got!r}, want {expected!r}"


def raises(kind, call):
    try:
        call()
    except kind as error:
        return error
    raise AssertionError(f"no {kind.__name__}")


client = docker.from_env(version="auto")
want(client.ping(), True)
want(client.containers.run("bb", ["echo", "hello"], remove=True), b"hello\n")
want(raises(docker.errors.ContainerError, lambda: client.containers.run("bb", "sh -c 'echo bad >&2; exit 4'", remove=True)).stderr, b"bad\n")
raises(docker.errors.ImageNotFound, lambda: client.containers.create("absent"))
raises(docker.errors.NotFound, lambda: client.containers.get("nobody"))

network, volume = client.networks.create("net"), client.volumes.create("data")
app = client.containers.run("bb", "sh -c 'echo up; sleep 600'", name="app", detach=True, labels={"a": "1"}, network="net", volumes={"data": {"bind": "/data"}})
want(next(app.logs(stream=True)), b"up\n")
want(client.containers.list(filters={"label": "a=1", "status": "running"}), [app])
want(tuple(app.exec_run("sh -c 'echo out; echo err >&2; exit 2'", demux=True)), (2, (b"out\n", b"err\n")))

archive = io.BytesIO()
with tarfile.open(fileobj=archive, mode="w:gz") as tar:
    entry = tarfile.TarInfo("file")
    entry.size = 4
    tar.addfile(entry, io.BytesIO(b"text"))
app.put_archive("/data", archive.getvalue())
chunks, stat = app.get_archive("/data/file")
want((stat["size"], tarfile.open(fileobj=io.BytesIO(b"".join(chunks))).extractfile("file").read()), (4, b"text"))
want(app.commit("saved", "1").tags, ["saved:1"])
want(next(app.stats(decode=True))["pids_stats"]["current"] > 0, True)

events = client.events(decode=True, filters={"container": "app", "event": "die"})
app.kill()
want(app.wait()["StatusCode"], 137)
want(next(events)["Actor"]["Attributes"]["exitCode"], "137")
app.remove()
network.remove()
volume.remove()
want(client.containers.list(all=True), [])
print("all as expected")
