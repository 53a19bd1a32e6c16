package settings

import (
	"crypto/x509"
	"errors"
	"os"
)

// ReadCAs returns the certificates to trust from a PEM file.
func ReadCAs(path string) (*x509.CertPool, error) {
	content, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	roots := x509.NewCertPool()
	if !roots.AppendCertsFromPEM(content) {
		return nil, errors.New("the file holds no PEM certificate")
	}
	return roots, nil
}
