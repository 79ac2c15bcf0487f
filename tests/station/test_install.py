"""Always into a scratch root."""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from edge.cli import main
from edge.gnss.records import AlarmRecord
from edge.hub.site.setup import add_station
from edge.station.config import load_config
from edge.store.writer import Writer
from tests.support.hub import make_site

SCRIPT = Path(__file__).parents[2] / "firmware_cfg" / "install.sh"
CMDLINE = "console=serial0,115200 console=tty1 root=PARTUUID=1234-02 rootwait\n"
FIRMWARE = "dtparam=audio=on\n[cm4]\notg_mode=1"


@pytest.fixture
def root(tool):
    """Not under tmp_path, which the service's user could not enter."""
    tool("systemd-sysusers")
    with tempfile.TemporaryDirectory() as name:
        os.chmod(name, 0o755)
        put(Path(name), {"boot/firmware/cmdline.txt": CMDLINE, "boot/firmware/config.txt": FIRMWARE})
        yield Path(name).resolve()


def put(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)


def install(root, *flags):
    assert main(["install", "--root", str(root), *map(str, flags)]) == 0


def tree(root):
    files = (path for path in root.rglob("*") if path.is_file() and not path.is_symlink())
    return {path: (path.read_bytes(), path.stat().st_mode, path.stat().st_uid, path.stat().st_ino) for path in files}


def user_of(root):
    return tuple(map(int, re.search(r"pitwall:x:(\d+):(\d+):.*nologin", (root / "etc/passwd").read_text()).groups()))


def test_a_fresh_install_and_a_second_that_changes_nothing(root, capsys):
    put(root, {"boot/config.txt": "It has moved.", "boot/cmdline.txt": "It has moved."})
    install(root)
    assert re.search("pitwall init .*\n.*reboot\n.*doctor", capsys.readouterr().out)
    assert user_of(root)[0] != 0
    assert set(re.findall(r"(?m)^(\w+):.*:pitwall$", (root / "etc/group").read_text())) == {"dialout", "i2c", "gpio"}
    assert (root / "etc/systemd/system/multi-user.target.wants/pitwall.service").is_symlink()
    assert (root / "boot/firmware/cmdline.txt").read_text() == CMDLINE.removeprefix("console=serial0,115200 ")
    settings = re.sub(r"(?m)^#.*\n", "", (root / "boot/firmware/config.txt").read_text())
    assert settings.startswith(FIRMWARE + "\n\n[pi5]\ndtparam=uart0=on\n")
    assert {"enable_uart=1", "dtparam=i2c_arm=on", "dtparam=strict_gpiod"} < set(settings.split("[all]")[1].split())
    assert (root / "boot/firmware/config.txt.before-pitwall").read_text() == FIRMWARE
    assert (root / "boot/config.txt").read_text() == "It has moved."
    before = tree(root)
    install(root)
    assert tree(root) == before
    assert not re.search("wrote|reboot", capsys.readouterr().out)


def test_an_upgrade_renews_its_own_files_and_keeps_the_rest(root, tmp_path):
    folder = add_station(make_site(tmp_path / "site"), "W01")
    install(root, "--station", folder)
    assert (root / "etc/pitwall/link.key").read_bytes() == (folder / "link.key").read_bytes()
    assert (root / "etc/pitwall/link.key").stat().st_mode & 0o777 == 0o640
    ours = (root / "boot/firmware/config.txt").read_text() + "dtoverlay=mine\n"
    edited = (folder / "station.toml").read_text() + "\n[lcd]\n"
    kept = {"etc/pitwall/station.toml": edited, "var/lib/pitwall/pitwall.db": "data", "boot/firmware/config.txt": ours}
    put(
        root, kept | {"etc/systemd/system/pitwall.service": "old", "boot/firmware/config.txt": ours.replace("i2c", "x")}
    )
    install(root, "--station", folder)
    assert {name: (root / name).read_text() for name in kept} == kept
    assert "WatchdogSec" in (root / "etc/systemd/system/pitwall.service").read_text()


def test_the_older_boot_folder_and_a_console_that_was_the_only_one(root):
    shutil.rmtree(root / "boot")
    put(root, {"boot/config.txt": "", "boot/cmdline.txt": "kgdboc=ttyAMA0,115200 rootwait console=ttyS0\r\n"})
    install(root)
    assert (root / "boot/cmdline.txt").read_text() == "console=tty1 rootwait\n"
    assert "enable_uart=1" in (root / "boot/config.txt").read_text()


def test_systemd_accepts_both_units_and_finds_them_confined(root, tool):
    install(root, "--hub")
    assert (root / "boot/firmware/cmdline.txt").read_text() == CMDLINE
    install(root)
    config = root / "etc/pitwall/station.toml"
    assert main(["init", str(config)]) == 0
    config.write_text(config.read_text().replace("/var/lib/pitwall", "/mnt/100% card"))
    install(root)
    assert (root / "mnt/100% card").is_dir()
    assert 'ReadWritePaths="/mnt/100%% card"' in (root / "etc/systemd/system/pitwall.service.d/data.conf").read_text()

    def analyze(unit, *words):
        done = subprocess.run([tool("systemd-analyze"), *words, unit], capture_output=True, text=True)
        return done.returncode, done.stderr

    for unit in (root / "etc/systemd/system" / name for name in ("pitwall.service", "pitwall-hub.service")):
        assert analyze(unit, "verify") == (0, "")
        assert analyze(unit, "security", "--offline=true", "--threshold=30")[0] == 0
    unit.write_text(unit.read_text().replace("Restart=always", "Restart=ever"))
    assert analyze(unit, "verify") != (0, "")


@pytest.mark.slow
def test_what_an_administrator_does_leaves_only_files_of_the_service(root, tool):
    install(root)
    config, data_dir, (uid, gid) = root / "etc/pitwall/station.toml", root / "var/lib/pitwall", user_of(root)
    if os.geteuid():
        uid, gid = os.getuid(), os.getgid()
    # The scratch user is unknown to this machine, so it goes by its numbers, and must be let into this checkout.
    command = (root / "usr/local/bin/pitwall").read_text().replace("=pitwall --regid=pitwall", f"={uid} --regid={gid}")
    let_in = "--clear-groups --inh-caps=+dac_override --ambient-caps=+dac_override"
    put(root, {"pitwall": command.replace("--init-groups", let_in)})

    def sudo(*words):
        words = ["sh", root / "pitwall", words[0], config, *words[1:]]
        done = subprocess.run(words, input="a long enough password", capture_output=True, text=True, cwd=root)
        assert done.returncode == 0, done.stderr

    tool("setpriv")
    sudo("init")
    config.write_text(config.read_text().replace("/var/lib/pitwall", str(data_dir)))
    writer = Writer(load_config(config).data_dir)
    writer.add_alarms([AlarmRecord(10**18, "movement", "raised", {})])
    writer.commit()
    writer.close()
    for path in data_dir.iterdir():
        os.chown(path, uid, gid)
    sudo("export", "--format", "csv", "--out", "solutions.csv")
    sudo("ack", "--who", "Shift boss")
    sudo("user", "add", "surveyor")
    assert (root / "solutions.csv").exists() and (data_dir / "users.json").exists()
    assert {path.stat().st_uid for path in data_dir.iterdir()} == {uid}


def test_a_wrong_folder_changes_nothing(root, capsys):
    before = tree(root)
    assert main(["install", "--root", str(root), "--station", str(root)]) == 2
    assert main(["install", "--root", str(root / "missing")]) == 2
    assert re.search("station.toml: cannot be read.*\n.*is not a folder", capsys.readouterr().err)
    assert tree(root) == before


def test_the_script_builds_a_copy_and_hands_over_to_the_installer(root, tmp_path):
    """With a stand-in for venv and pip, which would need a package index."""
    python = f'#!/bin/sh\n[ "$2" = pip ] && exec ls -d "${{5%[[]box]}}"/native/binding.py\nexec {sys.executable} "$@"\n'
    put(tmp_path, {"python": python, "python3": f'#!/bin/sh\ninstall -D {tmp_path}/python "$4/bin/python"\n'})
    put(tmp_path, {"apt-get": "#!/bin/sh\nexit 9\n"})
    for name in ("python3", "apt-get"):
        (tmp_path / name).chmod(0o755)
    environment = os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    done = subprocess.run([SCRIPT, "--root", root], env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    copy = Path(done.stdout.splitlines()[0])
    assert copy.name == "binding.py" and not copy.exists()
    assert (root / "opt/pitwall/bin/python").exists() and (root / "etc/systemd/system/pitwall.service").exists()


@pytest.mark.parametrize("role", ["monitor", "reference"])
def test_it_loads_as_written_and_with_every_option_switched_on(tmp_path, caplog, role):
    path, name = tmp_path / "box.toml", 'Süd "1" \\ {x}'
    assert main(["init", str(path), "--role", role, "--name", name, "--port", "/dev/ttyUSB0"]) == 0
    config = load_config(path)
    assert (config.name, config.role, config.lcd, config.web) == (name, role, None, None)
    assert not path.stat().st_mode & 0o007
    path.write_text(re.sub(r"(?m)^# ", "", path.read_text()))
    config = load_config(path)
    assert config.lcd and config.web and bool(config.relay) == bool(config.rules.levels) == (role == "monitor")
    assert not caplog.text


def test_nothing_is_overwritten(tmp_path, capsys):
    (tmp_path / "box.toml").write_text("mine")
    (tmp_path / "link.toml").symlink_to("nowhere")
    assert [main(["init", str(tmp_path / name)]) for name in ("box.toml", "link.toml")] == [2, 2]
    assert "is left as it is" in capsys.readouterr().err
    assert ((tmp_path / "box.toml").read_text(), (tmp_path / "nowhere").exists()) == ("mine", False)


@pytest.mark.parametrize("flags", [("--name", ""), ("--name", "a\nb"), ("--name", "\udcff"), ("--port", "COM3")])
def test_a_wrong_value_writes_nothing(tmp_path, capsys, flags):
    assert main(["init", str(tmp_path / "box.toml"), *flags]) == 2
    assert f"{flags[0]} must be" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("root_sectors", "refusal"), [(5_000_000, ""), (60_000_000, "has already grown")])
def test_a_new_card_gets_a_data_partition_and_a_grown_one_is_left(tmp_path, tool, root_sectors, refusal):
    """The real sfdisk on an image. What needs a block device is only recorded."""
    sfdisk, card = tool("sfdisk"), tmp_path / "card"
    with card.open("wb") as image:
        image.truncate(32 << 30)
    subprocess.run([sfdisk, "-q", card], input=f"16384,1048576,c\n1064960,{root_sectors},L\n", text=True, check=True)
    programs = dict.fromkeys(
        ("partx", "udevadm", "resize2fs", "mkfs.ext4", "mount"), f'echo "${{0##*/}} $*" >>{tmp_path}/ran'
    )
    programs |= {
        "findmnt": f"echo {card}2",
        "sfdisk": f'[ "$1" = --show-size ] && echo {32 << 20} || exec {sfdisk} "$@"',
    }
    for name, line in programs.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{line}\n")
        (tmp_path / name).chmod(0o755)
    places = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "FSTAB": tmp_path / "fstab", "DATA_DIR": tmp_path / "data"}
    script = Path(__file__).parents[2] / "firmware_cfg/data-partition.sh"
    done = subprocess.run([script, card], env=places, capture_output=True, text=True)
    table = json.loads(subprocess.check_output([sfdisk, "--json", card]))["partitiontable"]["partitions"]
    sizes = [part["size"] for part in table[1:]]
    if refusal:
        assert refusal in done.stderr and sizes == [root_sectors]
    else:
        assert sizes == [8 << 21, (24 << 21) - 1064960], done.stderr
        assert f"mkfs.ext4 -q -F -L pitwall {card}3" in (tmp_path / "ran").read_text()
        assert (tmp_path / "fstab").read_text().startswith(f"LABEL=pitwall {tmp_path}/data ext4")
