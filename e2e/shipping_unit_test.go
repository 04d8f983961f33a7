package e2e_test

// This file runs the recipes of docs/shipping.md under the packaged unit. systemd is the first process of namespaces
// that the test makes, with a root directory of its own, and the far end is an sshd on that network's loopback.

import (
	"errors"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	. "flowprobe/internal/lab/testenv"
)

// recipe returns the code block of docs/shipping.md that contains text.
func recipe(t *testing.T, text string) string {
	blocks := regexp.MustCompile("(?s)```\\w+\n(.*?)```").FindAllSubmatch(Read(t, "../docs/shipping.md"), -1)
	for _, block := range blocks {
		if strings.Contains(string(block[1]), text) {
			return string(block[1])
		}
	}
	t.Fatalf("docs/shipping.md has no block with %q", text)
	return ""
}

// bootScript starts systemd in the root directory $1. All that it shares with the machine is read-only.
const bootScript = `
mount --bind "$1" "$1"; cd "$1"
mkdir -p usr proc sys dev run tmp var/tmp var/lib root mnt/flows srv/flows/office home/flows/.ssh home/uploads/.ssh old
for d in bin sbin lib lib64; do ln -s usr/$d $d; done
chmod 1777 tmp var/tmp
mount --bind -o ro /usr usr
mount -t proc proc proc; mount --bind -o ro proc/sys proc/sys
mount -t sysfs -o ro sysfs sys; mount -t cgroup2 cgroup2 sys/fs/cgroup
mount -t tmpfs -o mode=755 tmpfs dev
mknod -m 666 dev/null c 1 3; mknod -m 666 dev/zero c 1 5; mknod -m 666 dev/full c 1 7
mknod -m 666 dev/random c 1 8; mknod -m 666 dev/urandom c 1 9; mknod -m 666 dev/tty c 5 0
ln -s pts/ptmx dev/ptmx; mkdir dev/pts; mount -t devpts -o newinstance devpts dev/pts
pivot_root . old; umount -l /old; mount --make-rshared /
exec env -i container=test SYSTEMD_UNIT_PATH=/etc/units /lib/systemd/systemd --unit=check.service --log-target=null
`

// checkScript sets up both ends as the manual says, and runs the service with each program until two files have
// arrived. Each recipe is in /recipes.
const checkScript = `
export PATH=$PATH:/opt
chown flows /srv/flows/office; chown uploads /home/uploads; chown flowprobe /mnt/flows
install -d -o flowprobe -g flowprobe -m 750 /var/lib/flowprobe
mkdir /run/sshd; ssh-keygen -A; /usr/sbin/sshd -o ListenAddress=127.0.0.1 -E /sshd.log
sh -e /recipes/key
sh -e /recipes/remote
key=/var/lib/flowprobe/.ssh/id_ed25519.pub
sed "s|KEY|$(cat $key)|" /recipes/authorized_keys >/home/flows/.ssh/authorized_keys
cp $key /home/uploads/.ssh/authorized_keys

ship() { # PROGRAM DESTINATION
	printf '%s\n' 'interface: lo' 'ring-size: 1MB' 'rotate: 3s' 'compress: gzip' "out-dir: /var/lib/flowprobe/$1" \
		"on-seal: /etc/flowprobe/$1" >/etc/flowprobe/probe.yaml
	systemctl start flowprobe
	for i in $(seq 300); do
		[ "$(ls "$2" 2>/dev/null | grep -c 'gz$')" -lt 2 ] || break
		sleep 0.2
	done
	systemctl stop flowprobe
	probe verify --quiet --ca /var/lib/flowprobe/probe.crt "$2"
	for f in "$2"/*; do cmp "$f" "/var/lib/flowprobe/$1/${f##*/}"; done
	echo "$1 has shipped $(ls "$2" | wc -l) files"
}
ship ship-rsync /srv/flows/office
(cd /var/lib/flowprobe; sh -e /recipes/verify)

# A repeat succeeds, and cannot change what has arrived.
f=$(ls /var/lib/flowprobe/ship-rsync/*gz | head -1)
echo more >>"$f"
runuser -u flowprobe -- /etc/flowprobe/ship-rsync "$f"
probe verify --quiet --ca /var/lib/flowprobe/probe.crt /srv/flows/office

ship ship-rclone /home/uploads/flows/office
cp /recipes/drop-in /etc/units/flowprobe.service.d/mount.conf; systemctl daemon-reload
ship ship-mount /mnt/flows
cat /var/lib/flowprobe/sandbox
echo all done
`

// shipToMount copies files to the directory of the manual's drop-in, and notes the sandbox that it runs in.
const shipToMount = `#!/bin/sh
{ cat /proc/self/status; ls /home; touch /srv/x; env; } >/var/lib/flowprobe/sandbox 2>&1
exec cp "$@" /mnt/flows
`

// newCgroup returns an open control group for a systemd of the test's own, which is removed when the test ends.
func newCgroup(t *testing.T) *os.File {
	top, _, _ := strings.Cut(run(t, "findmnt", "-n", "-t", "cgroup2", "-o", "TARGET").out.String(), "\n")
	own := regexp.MustCompile(`(?m)^0::(.*)`).FindSubmatch(Read(t, "/proc/self/cgroup"))[1]
	path, err := os.MkdirTemp(filepath.Join(top, string(own)), "flowprobe-test-")
	Must(t, err)
	cgroup, err := os.Open(path)
	Must(t, errors.Join(err, os.Chmod(path, 0o755)))
	var remove func(dir string) error
	remove = func(dir string) error {
		entries, _ := os.ReadDir(dir)
		for _, e := range entries {
			if e.IsDir() {
				_ = remove(filepath.Join(dir, e.Name())) // if it stays, so does its parent
			}
		}
		return os.Remove(dir)
	}
	t.Cleanup(func() {
		_ = cgroup.Close()
		Eventually(t, "the control group is removed", func() bool { return remove(path) == nil })
	})
	return cgroup
}

func TestTheShippingRecipesWorkUnderTheUnit(t *testing.T) {
	t.Parallel()
	host := Host(t)
	Tools(t, "/lib/systemd/systemd", "/usr/sbin/sshd", "/usr/bin/python3", "ssh", "rsync", "rrsync", "rclone")
	root := publicDir(t)
	Must(t, os.Chmod(root, 0o755))
	unit := strings.ReplaceAll(string(Read(t, "../packaging/flowprobe.service")), "/usr/bin/probe", "/opt/probe")
	for name, content := range map[string]string{
		"opt/probe":                   string(Read(t, probe)),
		"etc/units/flowprobe.service": unit,
		"etc/units/flowprobe.service.d/test.conf": "[Unit]\nDefaultDependencies=no\n" +
			"[Service]\nStandardOutput=append:/probe.log\n" +
			"LimitMEMLOCK=\n", // the machine may not let systemd raise it
		"etc/units/check.service": "[Unit]\nDefaultDependencies=no\nSuccessAction=exit-force\n" +
			"FailureAction=exit-force\n[Service]\nExecStart=/bin/sh -e /check\nStandardOutput=append:/check.log\n",
		"etc/passwd": "root:x:0:0::/root:/bin/sh\nsshd:x:100:100::/run/sshd:/usr/sbin/nologin\n" +
			"flowprobe:x:900:900::/var/lib/flowprobe:/usr/sbin/nologin\n" +
			"flows:x:901:901::/home/flows:/bin/sh\nuploads:x:902:902::/home/uploads:/bin/sh\n",
		"etc/group":                 "root:x:0:\nflowprobe:x:900:\n",
		"etc/hosts":                 "127.0.0.1 localhost archive.example\n",
		"etc/pam.d/runuser":         "auth sufficient pam_rootok.so\nsession required pam_permit.so\n",
		"etc/ssh/sshd_config":       "Subsystem sftp internal-sftp\n",
		"etc/flowprobe/ship-rsync":  recipe(t, "# ship-rsync"),
		"etc/flowprobe/ship-rclone": recipe(t, "# ship-rclone"),
		"etc/flowprobe/ship-mount":  shipToMount,
		"recipes/key":               recipe(t, "ssh-keygen"),
		"recipes/authorized_keys":   recipe(t, "restrict,"),
		"recipes/remote":            recipe(t, "config create"),
		"recipes/drop-in":           recipe(t, "ReadWritePaths"),
		"recipes/verify":            recipe(t, "# At the far end"),
		"check":                     checkScript,
		"check.log":                 "",
		"probe.log":                 "",
	} {
		path := filepath.Join(root, name)
		Must(t, errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, []byte(content), 0o755)))
	}
	boot := command(t, "unshare", "--mount", "--pid", "--uts", "--ipc", "--cgroup", "--kill-child",
		"sh", "-ec", bootScript, "boot", root)
	boot.SysProcAttr = &syscall.SysProcAttr{UseCgroupFD: true, CgroupFD: int(newCgroup(t).Fd())}
	boot.start(host).finish()
	report, log := string(Read(t, root+"/check.log")), string(Read(t, root+"/probe.log"))
	if !strings.Contains(report, "all done") {
		t.Fatalf("systemd:\n%s\nthe check:\n%s\nthe probe:\n%.4000s", boot.printed(), report, log)
	}
	Contains(t, report, "VERIFIED", "Seccomp:\t2", "NoNewPrivs:\t1", "Uid:\t900", "CapPrm:\t0000000000000000",
		"CapAmb:\t0000000000000000", "'/home': Permission denied", "Read-only file system")
	Equal(t, "systemd's variables", regexp.MustCompile(`NOTIFY_SOCKET|WATCHDOG`).FindString(report), "")
	Equal(t, "failures in the log", regexp.MustCompile(`.*cannot ship.*`).FindString(log), "")
	Equal(t, "stops that left no file waiting", strings.Count(log, " files, 0 waiting"), 3)
}
