//go:build !amd64

package initial

func (o *Opener) encryptBlock(key *[16]byte) { o.encryptBlockPortably(key) }

func (o *Opener) open(key *[16]byte, header, sealed []byte) []byte {
	return o.openPortably(key, header, sealed)
}
