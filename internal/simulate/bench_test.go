package simulate

import "testing"

// One operation is the default workload's million requests.
func BenchmarkStrategy(b *testing.B) {
	workload := DefaultWorkload()
	w := newWorld(&workload)
	for _, name := range []string{noCache, ttlCache, interval, intervalWithRequest, forwardLooking} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				if _, err := w.run(Strategy{Name: name, MaxAge: workload.MaxAge}, func(int) {}); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
