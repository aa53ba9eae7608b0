package testbroker

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"net"
	"testing"
	"time"
)

// CertUser is the common name in the client certificate, and the account that
// EXTERNAL authentication logs in to. It may do anything in the default vhost.
const CertUser = "cert-user"

// TLS describes a node's TLS listener. The server's certificate is valid for
// 127.0.0.1 and localhost.
type TLS struct {
	// Addr is the listener's host and port.
	Addr string
	// URL is its amqps address, with guest's credentials.
	URL string
	// RootCAs holds the authority that signed both certificates.
	RootCAs *x509.CertPool
	// ClientCert is the certificate of [CertUser].
	ClientCert tls.Certificate
	// CAFile, CertFile and KeyFile hold RootCAs and ClientCert as PEM.
	CAFile, CertFile, KeyFile string
}

// Config returns a new client config that trusts the server and presents the
// client certificate.
func (s TLS) Config() *tls.Config {
	return &tls.Config{RootCAs: s.RootCAs, Certificates: []tls.Certificate{s.ClientCert}, MinVersion: tls.VersionTLS12}
}

// TLS describes the listener of a node that was started [WithTLS].
func (n *Node) TLS(t testing.TB) TLS {
	t.Helper()
	if n.tls == nil {
		t.Fatal("testbroker: the node has no TLS listener: start it with WithTLS")
	}
	return *n.tls
}

// configureTLS writes the certificates and returns the lines for rabbitmq.conf.
func (n *Node) configureTLS() (config []string, err error) {
	if n.tlsPort, err = reservePort(); err != nil {
		return nil, err
	}
	ca, err := n.issue("ca", nil, &x509.Certificate{
		Subject:               pkix.Name{CommonName: "testbroker CA " + n.name},
		IsCA:                  true,
		BasicConstraintsValid: true,
		KeyUsage:              x509.KeyUsageCertSign,
	})
	if err != nil {
		return nil, err
	}
	_, err = n.issue("server", ca, &x509.Certificate{
		Subject:     pkix.Name{CommonName: "localhost"},
		DNSNames:    []string{"localhost"},
		IPAddresses: []net.IP{net.ParseIP(loopback)},
		KeyUsage:    x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
	})
	if err != nil {
		return nil, err
	}
	client, err := n.issue("client", ca, &x509.Certificate{
		Subject:     pkix.Name{CommonName: CertUser},
		KeyUsage:    x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth},
	})
	if err != nil {
		return nil, err
	}

	n.tls = &TLS{
		Addr:       n.tlsPort.addr(),
		URL:        guestURL("amqps", n.tlsPort.addr()),
		RootCAs:    x509.NewCertPool(),
		ClientCert: *client,
		CAFile:     n.path("ca.pem"),
		CertFile:   n.path("client.pem"),
		KeyFile:    n.path("client.key"),
	}
	n.tls.RootCAs.AddCert(ca.Leaf)
	return []string{
		"listeners.ssl.1 = " + n.tlsPort.addr(),
		"ssl_options.cacertfile = " + n.path("ca.pem"),
		"ssl_options.certfile = " + n.path("server.pem"),
		"ssl_options.keyfile = " + n.path("server.key"),
		"ssl_options.verify = verify_peer",
		"ssl_options.fail_if_no_peer_cert = false",
		"ssl_cert_login_from = common_name",
		"auth_mechanisms.1 = PLAIN",
		"auth_mechanisms.2 = EXTERNAL",
	}, nil
}

// issue signs template, with its own new key if ca is nil, and writes name.pem
// and name.key.
func (n *Node) issue(name string, ca *tls.Certificate, template *x509.Certificate) (*tls.Certificate, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	template.NotBefore = time.Now().Add(-time.Hour)
	template.NotAfter = time.Now().Add(24 * time.Hour)
	if ca == nil {
		ca = &tls.Certificate{Leaf: template, PrivateKey: key}
	}
	certDER, err := x509.CreateCertificate(rand.Reader, template, ca.Leaf, key.Public(), ca.PrivateKey)
	if err != nil {
		return nil, err
	}
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return nil, err
	}
	certPEM := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certDER})
	keyPEM := pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER})
	if err = errors.Join(n.writeFile(name+".pem", certPEM), n.writeFile(name+".key", keyPEM)); err != nil {
		return nil, err
	}
	cert, err := tls.X509KeyPair(certPEM, keyPEM)
	return &cert, err
}

func (n *Node) addCertUser() error {
	// Nobody knows the password, so only the certificate logs in.
	if err := n.addUser(CertUser, rand.Text()); err != nil {
		return err
	}
	return n.setPermissions(CertUser, "/", AllowAll())
}
