"""A real one-node Slurm, in a network namespace that has only loopback.

Needs root, and Debian's slurmctld, slurmd, slurm-client, munge and iproute2.
"""

import contextlib
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from asktell import Campaign
from helpers import BLOCK, ROOT, lines_of, wait_for

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not shutil.which("slurmctld") or os.geteuid() != 0, reason="needs Slurm, and root"
    ),
]

CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
MailProg=/bin/true
NodeName={host} NodeAddr=127.0.0.1 CPUs=16 RealMemory=64000
PartitionName=all Nodes=ALL Default=YES
"""
# The C library resolves no name while 127.0.0.1 is the only address.
NETWORK = "ip link set lo up && ip address add 127.0.0.2/8 dev lo && echo up && exec cat"

SIMULATOR = """
if [ "$2" -ge 3 ] && [ ! -e "$3/hurry" ]; then echo "$2" >> "$3/waiting"; sleep 999; fi
echo "$1"
"""
SETTINGS = """
budget = 16
seed = 1
workers = 2
[parameters]
x = { start = 1.0, low = 0.0, high = 2.0 }
[simulator]
command = ["srun", "--overlap", "-n1", "sh", "{here}/model.sh", "{x}", "{id}", "{here}"]
"""
SCRIPT = """
import os, subprocess, asktell

def simulate(x, trial_id):
    words = ["srun", "--overlap", "-n1", "sh", "model.sh", str(x[0]), str(trial_id), os.getcwd()]
    return float(subprocess.run(words, stdout=subprocess.PIPE).stdout)

asktell.minimize(simulate, [1.0], bounds=[(0, 2)], budget=16, workers=2, campaign="job.campaign")
"""


@pytest.fixture(scope="module")
def slurm(tmp_path_factory):
    """Runs a command on the cluster's login node, and gives what it printed."""
    folder = tmp_path_factory.mktemp("slurm")
    host = socket.gethostname().partition(".")[0]
    (folder / "slurm.conf").write_text(CONFIGURATION.format(host=host, folder=folder))
    (folder / "munge.key").write_bytes(os.urandom(128))
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    env = os.environ | {"SLURM_CONF": str(folder / "slurm.conf"), "PATH": path}

    with contextlib.ExitStack() as stack:

        def daemon(*words, **options):
            process = stack.enter_context(subprocess.Popen(words, env=env, **options))
            stack.callback(process.terminate)
            return process

        def run(*words, cwd=folder):
            outcome = subprocess.run([*inside, *words], env=env, cwd=cwd, stdout=subprocess.PIPE)
            return outcome.stdout.decode().strip()

        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        network = daemon("unshare", "--net", "sh", "-c", NETWORK, **pipes)
        assert network.stdout.readline() == b"up\n"
        inside = ["nsenter", f"--net=/proc/{network.pid}/ns/net"]
        files = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed")]
        daemon(*inside, "munged", "-Ff", f"--socket={folder}/munge.socket", *files)
        wait_for((folder / "munge.socket").exists)
        daemon(*inside, "slurmctld", "-D")
        daemon(*inside, "slurmd", "-D")
        wait_for(lambda: run("sinfo", "-ho", "%t") == "idle")
        yield run
        run("scancel", "--user=root")
        wait_for(lambda: not run("squeue", "-h"))


@pytest.mark.parametrize(
    ("command", "ending"),
    [
        ("asktell run job.toml", "TIMEOUT"),
        ("asktell run job.toml", "CANCELLED"),
        ("python job.py", "TIMEOUT"),
    ],
)
def test_trials_cut_off_by_slurm_run_again_in_the_next_job(slurm, tmp_path, command, ending):
    for name, text in {"model.sh": SIMULATOR, "job.toml": SETTINGS, "job.py": SCRIPT}.items():
        (tmp_path / name).write_text(text)
    folder = tmp_path / "job.campaign"
    submit = ["sbatch", "--parsable", "-n2", "--mem=1G", f"--wrap={command}"]
    job = slurm(*submit, "--time=1", cwd=tmp_path)
    wait_for(lambda: lines_of(tmp_path / "waiting") and Campaign.open(folder).evaluations == 3)
    if ending == "CANCELLED":
        slurm("scancel", job)
    wait_for(lambda: f"JobState={ending}" in slurm("scontrol", "show", "job", job), 180)
    campaign = Campaign.open(folder)
    assert (campaign.evaluations, campaign.failures) == (3, 0)

    (tmp_path / "hurry").touch()
    slurm(*submit, "--wait", cwd=tmp_path)
    assert (campaign.done, campaign.result().failures) == (True, 0)


def test_the_walk_through(slurm, tmp_path):
    for _, name, code in BLOCK.findall((ROOT / "docs/on-a-cluster.md").read_text()):
        if name:
            (tmp_path / name).write_text(code)
    for _ in range(2):
        slurm("sbatch", "--wait", "--dependency=singleton", "job.sh", cwd=tmp_path)
    result = Campaign.open(tmp_path / "wing.campaign").result()
    assert (result.evaluations, result.failures) == (60, 0)
    assert result.params == pytest.approx({"sweep": 27, "twist": -2}, abs=1)


def test_the_manuals_dask_cluster(slurm, tmp_path):
    manual = (ROOT / "docs/on-a-cluster.md").read_text()
    script = manual.partition("```python on_slurm.py\n")[2].partition("```")[0]
    (tmp_path / "on_slurm.py").write_text(script)
    (tmp_path / "wing.toml").write_text(SETTINGS)
    (tmp_path / "model.sh").write_text('echo "$SLURM_JOB_ID" >> "$3/jobs"; echo "$1"')
    slurm("env", "DASK_JOBQUEUE__SLURM__INTERFACE=lo", "python", "on_slurm.py", cwd=tmp_path)
    campaign = Campaign.open(tmp_path / "on-slurm.campaign")
    assert (campaign.done, campaign.failures) == (True, 0)
    assert all(job.isdigit() for job in lines_of(tmp_path / "jobs"))
