"""Build the guest's disk from Debian packages and this checkout. The Debian part is cached."""

import hashlib
import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[2]
CACHE = Path(os.environ.get("TMPDIR", "/var/tmp"), "arfd-machine")
SUITE, PYTHON = "bookworm", "3.11"
PACKAGES = """linux-image-amd64 systemd-sysv udev kmod dbus dbus-user-session libpam-systemd
login sudo polkitd e2fsprogs procps python3-venv libportaudio2 alsa-utils"""
# pip is slow under emulation, so arfd's dependencies are in both of the manual's environments
# beforehand. The host's `chroot` runs this at full speed.
PREPARE = """
useradd --create-home --shell /bin/bash lab && echo lab:lab | chpasswd
python3 -m venv /opt/arfd && /opt/arfd/bin/pip install -q --no-index /wheels/*.whl
su lab -c 'python3 -m venv ~/arfd/venv && ~/arfd/venv/bin/pip install -q --no-index /wheels/*.whl'
rm -r /wheels
echo '/dev/vda / ext4 defaults 0 1' > /etc/fstab
echo guest > /etc/hostname && echo '127.0.0.1 localhost guest' > /etc/hosts
echo 'lab ALL=(ALL) NOPASSWD: ALL' > /etc/sudoers.d/lab
systemctl mask apt-daily.timer apt-daily-upgrade.timer dpkg-db-backup.timer e2scrub_all.timer \\
  e2scrub_reap.service fstrim.timer getty-static.service getty@tty1.service alsa-restore.service
rm /lib/udev/rules.d/90-alsa-restore.rules
"""
INITRD = "MODULES=list\nCOMPRESS=gzip\n", "virtio_pci\nvirtio_blk\next4\ncrc32c_generic\n"


def run(*command, **options):
    return subprocess.run([str(word) for word in command], check=True, **options)


def pip(*arguments):
    run(sys.executable, "-m", "pip", "-q", "--disable-pip-version-check", *arguments)


def mirror():
    """Return the address of the Debian archive that this computer's apt uses."""
    asked = ["apt-get", "indextargets", "--format", "$(REPO_URI)", "Label: Debian"]
    found = run(*asked, capture_output=True, text=True).stdout.split()
    return found[0] if found else sys.exit("apt knows no Debian archive. Run: apt-get update")


def build_base(folder, requirements):
    with tempfile.TemporaryDirectory(dir=CACHE) as path:
        work = Path(path)
        root, wheels = work / "root", work / "wheels"
        pip(
            "download",
            "--only-binary=:all:",
            "--python-version",
            PYTHON,
            "-d",
            wheels,
            *requirements,
        )
        (work / "prepare").write_text(PREPARE)
        settings = root / "etc/initramfs-tools"
        (work / "small").write_text(INITRD[0])
        (work / "modules").write_text(INITRD[1])
        run(
            *("unshare", "--mount", "mmdebstrap", "--variant=apt"),
            f"--include={','.join(PACKAGES.split())}",
            f"--setup-hook=install -Dt {settings}/conf.d {work}/small",
            f"--setup-hook=install -Dt {root}/usr/share/initramfs-tools/modules.d {work}/modules",
            f"--customize-hook=cp -r {wheels} {root}/wheels",
            f"--customize-hook=chroot {root} sh -e < {work}/prepare",
            *(SUITE, root, mirror()),
        )
        built = work / "built"
        built.mkdir()
        shutil.copy(root / "vmlinuz", built)
        shutil.copy(root / "initrd.img", built)
        run("mke2fs", "-q", "-t", "ext4", "-d", root, built / "disk", "4G")
        built.rename(folder)


def base():
    """Return the folder with the kernel, its initrd and the disk. Build it if the recipe is new."""
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]
    requirements = project["dependencies"]
    recipe = repr((SUITE, PACKAGES, PREPARE, INITRD, requirements))
    folder = CACHE / hashlib.sha256(recipe.encode()).hexdigest()[:12]
    if not folder.exists():
        CACHE.mkdir(exist_ok=True)
        build_base(folder, requirements)
    return folder


def build_wheel(folder):
    """Build a wheel of this checkout, and return its path.

    The wheel is also installed in `folder`/site, for checking the guest's files.
    """
    pip("wheel", "--no-deps", "-w", folder, CHECKOUT)
    (wheel,) = folder.glob("*.whl")
    pip("install", "--no-deps", "--root-user-action=ignore", "--target", folder / "site", wheel)
    return wheel


def make_disk(base, folder, files):
    """Copy the base's disk and add `files`, which maps paths to bytes. Nothing is mounted."""
    run("cp", "--sparse=always", "--reflink=auto", base / "disk", folder)
    run("truncate", "--size", "256M", folder / "spare")  # a second disk, with no file system yet
    for path, data in files.items():
        (folder / "next").write_bytes(data)
        write = ["debugfs", "-w", "-R", f"write next {path}", "disk"]
        done = run(*write, cwd=folder, capture_output=True, text=True)
        assert "Allocated inode" in done.stdout, done.stderr  # debugfs exits 0 whatever happens
    (folder / "next").unlink()
