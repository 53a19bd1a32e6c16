// Command services stands in for the two systems around Stillgood in the Envoy example: a backend, and HR.
package main

import (
	"encoding/json"
	"fmt"
	"log"
	"net/http"
	"os"
	"sync"
	"sync/atomic"
	"time"
)

func main() {
	go serve("HR_PORT", hr())
	serve("BACKEND_PORT", http.HandlerFunc(backend))
}

func serve(portVariable string, handler http.Handler) {
	port := os.Getenv(portVariable)
	if port == "" {
		log.Fatalf("%s is not set: start the example with run.sh", portVariable)
	}
	server := &http.Server{Addr: "127.0.0.1:" + port, Handler: handler, ReadHeaderTimeout: 10 * time.Second}
	log.Fatal(server.ListenAndServe())
}

// backend does no authorization of its own. It tells what reached it.
func backend(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Type", "text/plain")
	fmt.Fprintf(w, "%s %s for %s\n", r.Method, r.URL.Path, r.Header.Get("X-User"))
	if r.Header.Get("Authorization") != "" {
		fmt.Fprintln(w, "with the caller's token")
	}
}

// hr serves people's roles, and lets anyone change a role or stage an outage.
func hr() http.Handler {
	var roles sync.Map
	roles.Store("alice", "manager")
	roles.Store("bob", "engineer")
	var down atomic.Bool

	routes := http.NewServeMux()
	routes.HandleFunc("GET /people/{id}", func(w http.ResponseWriter, r *http.Request) {
		role, known := roles.Load(r.PathValue("id"))
		switch {
		case down.Load():
			http.Error(w, "HR is down", http.StatusServiceUnavailable)
		case !known:
			http.NotFound(w, r)
		default:
			w.Header().Set("Content-Type", "application/json")
			_ = json.NewEncoder(w).Encode(map[string]any{"role": role})
		}
	})
	routes.HandleFunc("PUT /people/{id}/role/{role}", func(_ http.ResponseWriter, r *http.Request) {
		roles.Store(r.PathValue("id"), r.PathValue("role"))
	})
	routes.HandleFunc("PUT /outage", func(http.ResponseWriter, *http.Request) { down.Store(true) })
	routes.HandleFunc("DELETE /outage", func(http.ResponseWriter, *http.Request) { down.Store(false) })
	return routes
}
