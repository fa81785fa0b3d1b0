//go:build linux

package testserver

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// MasterName is the name under which [RedisSentinel] monitors its master.
const MasterName = "sessions"

// Redis starts a Redis server that saves nothing, unless args such as
// "--appendonly", "yes" say otherwise.
func Redis(t testing.TB, args ...string) *Server {
	t.Helper()
	program := findRedis(t, "redis-server")
	s := newServer(t, "Ready to accept connections")
	s.listen(func(port string) []string {
		return append([]string{program, "--bind", "127.0.0.1", "--port", port, "--save", "",
			"--repl-diskless-sync-delay", "0"}, args...)
	})
	return s
}

// RedisCluster starts a cluster of three masters, each with args.
func RedisCluster(t testing.TB, args ...string) []*Server {
	t.Helper()
	var masters []*Server
	create := []string{findRedis(t, "redis-cli"), "--cluster-yes", "--cluster", "create"}
	for range 3 {
		s := clusterNode(t, args...)
		masters, create = append(masters, s), append(create, s.Addr)
	}
	masters[0].run(create...)
	for _, s := range masters {
		s.awaitReply("cluster_state:ok", "cluster", "info")
	}
	return masters
}

// clusterNode starts a server that can join a cluster.
func clusterNode(t testing.TB, args ...string) *Server {
	t.Helper()
	version, err := exec.Command(findRedis(t, "redis-server"), "--version").Output()
	check(t, err)
	// Redis 6 lacks the setting. Its nodes talk on their own port plus 10,000.
	if !strings.Contains(string(version), " v=6.") {
		args = append([]string{"--cluster-port", freePort(t)}, args...)
	}
	return Redis(t, append([]string{"--cluster-enabled", "yes"}, args...)...)
}

// RedisClusterReplica adds a replica of master to cluster.
func RedisClusterReplica(t testing.TB, cluster []*Server, master *Server) *Server {
	t.Helper()
	cli := findRedis(t, "redis-cli")
	out, err := master.command(cli, "-u", "redis://"+master.Addr, "cluster", "myid").Output()
	check(t, err)
	id := strings.TrimSpace(string(out))
	s := clusterNode(t)
	s.run(cli, "--cluster", "add-node", s.Addr, master.Addr, "--cluster-slave", "--cluster-master-id", id)
	s.awaitReply("master_link_status:up", "info", "replication")
	s.awaitReply("cluster_state:ok", "cluster", "info")
	// The others hear of it only from master. If that died first, they never would.
	for _, other := range cluster {
		other.awaitReply(s.Addr, "cluster", "replicas", id)
	}
	return s
}

// RedisSentinel starts a master and a replica, each with args, and a sentinel
// that monitors them as [MasterName]. The sentinel fails over only when told
// to, or after a minute, so that a busy machine does not set it off.
func RedisSentinel(t testing.TB, args ...string) (sentinel, master, replica *Server) {
	t.Helper()
	master = Redis(t, args...)
	host, masterPort, _ := net.SplitHostPort(master.Addr)
	replica = Redis(t, append([]string{"--replicaof", host, masterPort}, args...)...)
	replica.awaitReply("master_link_status:up", "info", "replication")

	sentinel = newServer(t, "+monitor master")
	sentinel.listen(func(port string) []string {
		file := filepath.Join(sentinel.dir, "sentinel.conf")
		check(t, os.WriteFile(file, fmt.Appendf(nil,
			"bind 127.0.0.1\nport %s\nsentinel monitor %s %s %s 1\nsentinel down-after-milliseconds %[2]s 60000\n",
			port, MasterName, host, masterPort), 0o600))
		return []string{findRedis(t, "redis-server"), file, "--sentinel"}
	})
	sentinel.awaitReply("master-link-status\nok", "sentinel", "replicas", MasterName)
	return sentinel, master, replica
}

// awaitReply repeats a Redis command until its reply contains want.
func (s *Server) awaitReply(want string, command ...string) {
	s.t.Helper()
	argv := append([]string{findRedis(s.t, "redis-cli"), "-u", "redis://" + s.Addr}, command...)
	waitFor(s.t, want, func() bool {
		out, err := s.command(argv...).Output()
		return err == nil && strings.Contains(string(out), want)
	})
}

func findRedis(t testing.TB, program string) string {
	t.Helper()
	return find(t, "redis-server", program, "/usr/bin")
}
