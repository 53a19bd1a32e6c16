package sql

import (
	"database/sql/driver"
	"encoding/json"
	"errors"
	"fmt"
	"math/big"
	"strings"

	"github.com/go-sql-driver/mysql"
)

// mySQLComment needs its space: 1--1 is a subtraction.
const mySQLComment = "-- "

var mySQLSyntax = syntax{
	enclosures:  map[string]string{`'`: `'`, `"`: `"`, "`": "`", mySQLComment: "\n", "#": "\n", "/*": "*/"},
	backslashes: true,
}

var mySQL = dialect{
	connector:   mySQLConnector,
	placeholder: "?",
	parameters:  func(query string) int { return mySQLSyntax.count(query, "?") },
	value:       mySQLValue,
	describe:    describeMySQL,
	coerces:     true,
}

func mySQLConnector(dsn string, _ int) (driver.Connector, error) {
	malformed := errors.New("want user:password@tcp(host:3306)/database")
	parsed, err := mysql.ParseDSN(dsn)
	if err != nil || strings.HasPrefix(dsn, "mysql://") || (!strings.HasPrefix(parsed.Net, "tcp") && parsed.Net != "unix") {
		return nil, malformed
	}
	parsed.InterpolateParams, parsed.MultiStatements, parsed.AllowAllFiles, parsed.ParseTime = false, false, false, false
	parsed.Logger = &mysql.NopLogger{}
	// TIMESTAMP columns come in the session's zone, and a date that names none is read as UTC.
	if _, given := parsed.Params["time_zone"]; !given {
		if parsed.Apply(mysql.AddParam("time_zone", "'+00:00'")) != nil {
			return nil, malformed
		}
	}
	connector, err := mysql.NewConnector(parsed)
	if err != nil {
		return nil, malformed
	}
	return connector, nil
}

func mySQLValue(columnType string, raw any) (any, error) {
	text, isText := textOf(raw)
	if !isText {
		return plainValue(raw)
	}
	switch columnType {
	case "DECIMAL", "UNSIGNED BIGINT":
		return number(text), nil
	case "BIT":
		return json.Number(new(big.Int).SetBytes([]byte(text)).String()), nil
	case "DATETIME", "TIMESTAMP":
		return strings.Replace(text, " ", "T", 1), nil
	case "SET":
		members := []any{}
		for member := range strings.FieldsFuncSeq(text, func(r rune) bool { return r == ',' }) {
			members = append(members, member)
		}
		return members, nil
	}
	return plainValue(raw)
}

func describeMySQL(err error, id string) error {
	if errors.Is(err, mysql.ErrNoTLS) {
		return errors.New("the server does not offer the TLS that the dsn asks for")
	}
	sent, ok := errors.AsType[*mysql.MySQLError](err)
	if !ok {
		return nil
	}
	failure := fmt.Errorf("MySQL answered error %d", sent.Number)
	switch sent.Number {
	case 1044, 1045, 1142, 1143, 1698: // access denied
		return fmt.Errorf("%w: check the user and password in the dsn, and their grants", failure)
	case 1046, 1049: // no database, or an unknown one
		return fmt.Errorf("%w: check the database in the dsn", failure)
	case 1052, 1054, 1064, 1146: // ambiguous or unknown column, syntax, unknown table
		return faultInQuery(failure, sent.Message, id)
	case 1242, 1267, 1270, 1271, 1292, 1300, 1366, 1525, 3854, 3988: // a subquery's rows; text that a column cannot hold
		return idDoesNotFit(failure)
	}
	return failure
}
