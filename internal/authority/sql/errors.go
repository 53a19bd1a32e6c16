package sql

import (
	"errors"
	"fmt"
	"strings"

	"github.com/stillgood-authz/stillgood/internal/authority"
)

// An ownError was written here, so unlike a driver's it can be shown as it is.
type ownError struct{ error }

// describe keeps the DSN and the id out of a failure.
func (d *database) describe(err error, id string) error {
	if own, ok := errors.AsType[ownError](err); ok {
		return own.error
	}
	if isSubjects(err) {
		return err
	}
	if oversized(err) {
		return authority.TooLarge(d.reader.limit)
	}
	if described := d.dialect.describe(err, id); described != nil {
		return described
	}
	// Neither database/sql nor pgx has a type for this.
	if text := err.Error(); strings.Contains(text, "expected ") && strings.Contains(text, " arguments, got ") {
		return errors.New("the query's placeholders do not fit: the id is its only parameter")
	}
	return authority.ConnectionError(err)
}

func isSubjects(err error) bool {
	_, ok := errors.AsType[*authority.SubjectError](err)
	return ok
}

// faultInQuery adds the database's words about the query, unless they hold the id.
func faultInQuery(failure error, message, id string) error {
	if strings.Contains(message, id) {
		return fmt.Errorf("%w: check the query", failure)
	}
	return fmt.Errorf("%w: %s", failure, message)
}

func idDoesNotFit(failure error) error {
	return authority.SubjectErrorf("%w: the id, or this subject's data, does not fit the query", failure)
}
