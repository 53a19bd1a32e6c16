package fleet

import (
	"fmt"
	"net"
	"path/filepath"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/stillgood-authz/stillgood/internal/clock"
	"github.com/stillgood-authz/stillgood/internal/testbed"
)

func client(t *testing.T, addr string) *redis.Client {
	c := redis.NewClient(&redis.Options{Addr: addr})
	t.Cleanup(func() { _ = c.Close() })
	return c
}

func TestOverTLS(t *testing.T) {
	dir := t.TempDir()
	certificate, key := testbed.LoopbackCertificate(t)
	testbed.WriteFiles(t, dir, map[string]string{"cert.pem": certificate, "key.pem": key})
	server := testbed.Redis(t, fmt.Sprintf("port 0\ntls-port PORT\ntls-auth-clients no\ntls-cert-file %[1]s/cert.pem\ntls-key-file %[1]s/key.pem\nrequirepass pw", dir))
	c := at("rediss://:pw@" + server.Addr)

	untrusting := open(t, c, clock.New())
	defer untrusting.Close()
	testbed.Eventually(t, "the certificate is refused", func() bool { return strings.Contains(untrusting.Err().Error(), "unknown authority") })

	c.CACert = filepath.Join(dir, "cert.pem")
	share(t, join(t, c, clock.New()), join(t, c, clock.New()), "bob")
}

func TestThroughASentinelFailover(t *testing.T) {
	master := testbed.Redis(t, "repl-diskless-sync-delay 0")
	standby := client(t, testbed.Redis(t, "replicaof 127.0.0.1 "+testbed.Port(master.Addr)).Addr)
	testbed.Eventually(t, "the standby follows", func() bool {
		return strings.Contains(standby.Info(t.Context(), "replication").Val(), "master_link_status:up")
	})
	sentinel := testbed.Redis(t, "sentinel monitor main 127.0.0.1 "+testbed.Port(master.Addr)+
		" 1\nsentinel down-after-milliseconds main 1000\nsentinel failover-timeout main 3000", "--sentinel")
	control := client(t, sentinel.Addr)
	testbed.Eventually(t, "the sentinel knows the standby", func() bool {
		return strings.Contains(control.Do(t.Context(), "sentinel", "replicas", "main").String(), "master-link-status:ok")
	})

	c := at("redis://" + sentinel.Addr + "?master_name=main")
	one, other := join(t, c, clock.New()), join(t, c, clock.New())
	share(t, one, other, "bob")
	master.Stop()
	one.awaitAlone(true)
	share(t, one, other, "eve")
}

func TestInACluster(t *testing.T) {
	var nodes []*redis.Client
	var firstHost, firstPort, firstBus string
	for _, slots := range [][2]int{{0, 5460}, {5461, 10922}, {10923, 16383}} {
		bus := testbed.Port(testbed.FreeAddr(t))
		node := client(t, testbed.Redis(t, "cluster-enabled yes\ncluster-port "+bus).Addr)
		err := node.Do(t.Context(), "cluster", "addslotsrange", slots[0], slots[1]).Err()
		if nodes = append(nodes, node); len(nodes) == 1 {
			firstHost, firstPort, _ = net.SplitHostPort(node.Options().Addr)
			firstBus = bus
		} else if err == nil {
			err = node.Do(t.Context(), "cluster", "meet", firstHost, firstPort, firstBus).Err()
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	for _, node := range nodes {
		testbed.Eventually(t, "the cluster is whole", func() bool { return strings.Contains(node.ClusterInfo(t.Context()).Val(), "cluster_state:ok") })
	}

	c := at("redis://" + nodes[0].Options().Addr)
	c.Cluster = true
	one, other := join(t, c, clock.New()), join(t, c, clock.New())
	for i := range 10 {
		share(t, one, other, fmt.Sprint("u", i))
	}
	one.Learn("bob", "1")
	other.await("bob", "1")
	late := join(t, c, clock.New())
	testbed.Eventually(t, "a newcomer borrows", func() bool { return late.Finds("bob") == "1" })
}
