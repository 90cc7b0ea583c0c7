"""Boots Debian's kernel, which has netem, and runs tests/netem/guest.py in it: `make netem-check`.

The guest has no network card, and sees this machine's files read-only. It needs no root and no KVM.
"""

import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PACKAGE_BY_TOOL = {
    "qemu-system-x86_64": "qemu-system-x86",
    "busybox": "busybox-static",
    "apt-get": "apt",
}
MODULES = ("virtio_pci", "9pnet_virtio", "9p", "veth", "bridge", "sch_htb", "sch_netem", "cls_u32")
# Where those and the modules that they need are.
MODULE_PATHS = (
    *("drivers/virtio", "drivers/net/veth", "fs/9p", "fs/netfs", "fs/fscache"),
    *("net/9p", "net/sched", "net/bridge/bridge", "net/802", "net/llc"),
)
BOOT_S_MAX = 900
PASSED = "netem check passed"
GUEST_MARK = "geolayer.guest=1"

INIT = """#!/bin/busybox sh
/bin/busybox --install -s /bin
mount -t proc proc /proc
depmod
for module in {modules}; do modprobe $module; done
mount -t 9p -o trans=virtio,version=9p2000.L,ro,cache=loose,msize=524288 host /host
mount -t proc proc /host/proc
mount -t sysfs sys /host/sys
mount -t devtmpfs dev /host/dev
mount -t tmpfs run /host/run
touch /host/run/hosts
mount -o bind /host/run/hosts /host/etc/hosts
chroot /host /bin/sh -c {command}
poweroff -f
"""


def unpack_kernel(folder):
    """Returns its image and its modules' folder."""
    depends = subprocess.run(["apt-cache", "depends", "linux-image-amd64"], capture_output=True, text=True)
    package = re.search(r"Depends: (linux-image-\S+)", depends.stdout)
    if not package:
        sys.exit("apt knows no linux-image-amd64. Run `apt-get update`, on Debian for amd64.")
    subprocess.run(["apt-get", "download", "-qq", package[1]], cwd=folder, check=True)
    subprocess.run(["dpkg-deb", "--extract", next(folder.glob("*.deb")), folder / "kernel"], check=True)
    return next(folder.glob("kernel/boot/vmlinuz-*")), next(folder.glob("kernel/**/lib/modules/*"))


def make_initramfs(folder, modules):
    tree = folder / "initramfs"
    for name in ("bin", "proc", "host"):
        (tree / name).mkdir(parents=True)
    shutil.copy(shutil.which("busybox"), tree / "bin")
    for part in MODULE_PATHS:
        for found in (modules / "kernel").glob(f"{part}*"):
            copy = tree / "lib/modules" / modules.name / found.relative_to(modules)
            copy.parent.mkdir(parents=True, exist_ok=True)
            found.rename(copy)
    python = shlex.quote(sys.executable)
    command = (
        f"cd {shlex.quote(str(ROOT))} && TMPDIR=/run OPENBLAS_NUM_THREADS=1 {python} -u -m tests.netem.guest"
    )
    (tree / "init").write_text(INIT.format(modules=" ".join(MODULES), command=shlex.quote(command)))
    (tree / "init").chmod(0o755)
    names = "".join(f"{path.relative_to(tree)}\n" for path in sorted(tree.rglob("*")))
    archive = subprocess.run(
        ["busybox", "cpio", "-o", "-H", "newc"],
        cwd=tree,
        input=names.encode(),
        capture_output=True,
        check=True,
    )
    (folder / "initramfs.cpio").write_bytes(archive.stdout)
    return folder / "initramfs.cpio"


def boot(kernel, initramfs):
    """Prints the guest's console, and returns whether its checks passed."""
    command = [
        *(
            "timeout",
            "--foreground",
            str(BOOT_S_MAX),
            "qemu-system-x86_64",
            "-accel",
            "tcg",
            "-cpu",
            "Nehalem",
        ),
        *("-m", "1536", "-nic", "none", "-display", "none", "-serial", "stdio", "-no-reboot"),
        *(
            "-kernel",
            kernel,
            "-initrd",
            initramfs,
            "-append",
            f"console=ttyS0 loglevel=0 panic=-1 {GUEST_MARK}",
        ),
        *("-virtfs", "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap"),
    ]
    passed = False
    with subprocess.Popen(
        command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, errors="replace"
    ) as qemu:
        for line in qemu.stdout:
            print(line.rstrip(), flush=True)
            passed |= line.strip() == PASSED
    return passed


def main():
    if missing := [package for tool, package in PACKAGE_BY_TOOL.items() if not shutil.which(tool)]:
        sys.exit(f"This check needs Debian, and: apt-get install {' '.join(missing)}")
    with tempfile.TemporaryDirectory() as name:
        kernel, modules = unpack_kernel(Path(name))
        print(f"Booting {kernel.name}", flush=True)
        if not boot(kernel, make_initramfs(Path(name), modules)):
            sys.exit("netem check failed")


if __name__ == "__main__":
    main()
