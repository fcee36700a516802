# /etc/flowprism/flowprism.yaml. Relative paths start at this file's folder.
version: 1
slices: slices
state: /var/lib/flowprism
listen: 127.0.0.1:6653
admin: 127.0.0.1:9653

# Before you listen beyond loopback:
# tls:
#   admin: { cert: tls/proxy.pem, key: tls/proxy.key }
#   switches: { cert: tls/proxy.pem, key: tls/proxy.key, ca: tls/ca.pem }
#   guests: { cert: tls/proxy.pem, key: tls/proxy.key, ca: tls/ca.pem }
