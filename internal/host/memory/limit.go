// Package memory tells how much memory the process may use.
package memory

import (
	"io/fs"
	"math"
	"os"
	"path"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// Limit returns the size of the host's memory in bytes, or the limit of the process's control group
// if that is lower.
func Limit() int64 {
	limit := groupLimit(os.DirFS("/"))
	var info unix.Sysinfo_t
	if unix.Sysinfo(&info) == nil {
		limit = min(limit, int64(info.Totalram)*int64(info.Unit))
	}
	return limit
}

// limitFiles names the file with a group's memory limit, by controller. In cgroup v2 the
// controller's name is empty.
var limitFiles = map[string]string{"": "memory.max", "memory": "memory.limit_in_bytes"}

// groupLimit returns the lowest memory limit of the process's control group and its ancestors, in
// cgroup v1 or v2, or math.MaxInt64 if there is none. A container may see only the top of the
// hierarchy, which is then its own group.
func groupLimit(root fs.FS) int64 {
	limit := int64(math.MaxInt64)
	groups, _ := fs.ReadFile(root, "proc/self/cgroup") // no file, no groups
	for line := range strings.Lines(string(groups)) {
		// Each line is ID:CONTROLLER:GROUP.
		_, line, _ = strings.Cut(strings.TrimSpace(line), ":")
		controller, group, _ := strings.Cut(line, ":")
		name, ok := limitFiles[controller]
		if !ok {
			continue
		}
		for group = path.Clean("/" + group); ; group = path.Dir(group) {
			text, _ := fs.ReadFile(root, path.Join("sys/fs/cgroup", controller, group, name))
			if n, err := strconv.ParseInt(strings.TrimSpace(string(text)), 10, 64); err == nil {
				limit = min(limit, n)
			}
			if group == "/" {
				break
			}
		}
	}
	return limit
}
