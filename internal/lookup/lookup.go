// Package lookup asks one authority about one subject, and shows the answer and what the mapping makes of it.
package lookup

import (
	"context"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/stillgood-authz/stillgood/internal/config"
	"github.com/stillgood-authz/stillgood/internal/decide"
	"github.com/stillgood-authz/stillgood/internal/suggest"
)

// Run writes the report for one subject. It opens no other authority, so it needs no other's secrets.
func Run(ctx context.Context, out io.Writer, file *config.File, name, id string) error {
	a, err := find(file.Authorities, name)
	if err != nil {
		return err
	}
	if err := a.Unset(); err != nil {
		return err
	}
	services, release, err := file.Services()
	if err != nil {
		return err
	}
	defer release()
	opened, err := a.Open(services)
	if err != nil {
		return err
	}
	defer opened.Close()
	if !decide.ValidID(id) {
		return fmt.Errorf(`the id must be UTF-8 text, not empty, "." or "..", and at most %d bytes`, decide.LongestID)
	}

	sent := time.Now()
	answer, err := opened.Lookup(ctx, id)
	if err != nil {
		return fmt.Errorf("%s (%s) gave no answer: %w", a.Name, a.Kind.Name, err)
	}
	_, err = io.WriteString(out, report{a, answer, time.Since(sent), time.Now()}.String())
	return err
}

func find(authorities []*config.Authority, name string) (*config.Authority, error) {
	var names []string
	for _, a := range authorities {
		if strings.EqualFold(a.Name, name) {
			return a, nil
		}
		names = append(names, a.Name)
	}
	return nil, suggest.Unknown("authority", name, names)
}
