package testbed

import (
	"os/exec"
	"strings"
	"testing"
)

// Redis starts a redis-server that saves nothing, with more lines of config. PORT in a line stands for its port.
func Redis(t testing.TB, lines string, args ...string) *Daemon {
	t.Helper()
	server, dir, d := Need(t, "redis-server"), t.TempDir(), newDaemon(t)
	WriteFiles(t, dir, map[string]string{
		"redis.conf": strings.ReplaceAll("bind 127.0.0.1\nport PORT\nsave \"\"\n"+lines+"\n", "PORT", Port(d.Addr)),
	})
	d.command = func() *exec.Cmd {
		command := exec.Command(server, append([]string{"redis.conf"}, args...)...)
		command.Dir = dir
		return command
	}
	d.Start()
	return d
}
