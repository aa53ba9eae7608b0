package testbroker

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"maps"
	"time"
)

const signingKey = "the key with which the tests sign their tokens"

// WithOAuth has the node accept a [Token] as a password, besides its own accounts. A
// channel then remembers a permission for a tenth of a second instead of a minute.
func WithOAuth() Option {
	return func(o *options) {
		WithPlugins("rabbitmq_auth_backend_oauth2")(o)
		WithConfig("auth_backends.1 = internal", "auth_backends.2 = rabbit_auth_backend_oauth2")(o)
		WithSetting("channel_tick_interval", "100")(o)
		o.applications = append(o.applications, `{rabbitmq_auth_backend_oauth2, [{resource_server_id, <<"rabbitmq">>},
			{key_config, [{signing_keys, #{<<"test">> => {map, #{<<"kty">> => <<"oct">>, <<"alg">> => <<"HS256">>,
			<<"k">> => <<"`+unpadded([]byte(signingKey))+`">>}}}}]}]}`)
	}
}

// Token returns a JWT that allows everything for at least its lifetime, and for less
// than a second more. The given claims replace its own, and a nil one removes it.
func Token(lifetime time.Duration, claims map[string]any) string {
	now := time.Now()
	all := map[string]any{
		"sub": "service", "aud": []string{"rabbitmq"}, "jti": rand.Text(), "iat": now.Unix(), "exp": now.Add(lifetime).Unix() + 1,
		"scope": []string{"rabbitmq.configure:*/*", "rabbitmq.read:*/*", "rabbitmq.write:*/*"},
	}
	maps.Copy(all, claims)
	maps.DeleteFunc(all, func(_ string, value any) bool { return value == nil })
	payload, _ := json.Marshal(all) // the broker refuses the token if that failed
	signed := unpadded([]byte(`{"alg":"HS256","typ":"JWT","kid":"test"}`)) + "." + unpadded(payload)
	signature := hmac.New(sha256.New, []byte(signingKey))
	signature.Write([]byte(signed))
	return signed + "." + unpadded(signature.Sum(nil))
}

func unpadded(b []byte) string { return base64.RawURLEncoding.EncodeToString(b) }
