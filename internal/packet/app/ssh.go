package app

import "flowprobe/internal/flow"

const (
	bannerStart = "SSH-"
	maxBanner   = 255 // RFC 4253, 4.2
)

// readBanner reads a line like "SSH-2.0-software", if b starts with one, and then stops the side.
func (r *Reader) readBanner(b []byte) (used int, verdict match) {
	const versionEnd = len(bannerStart) + 2
	if verdict = startsWith(b, bannerStart); verdict == no || len(b) < versionEnd {
		return 0, min(verdict, maybe)
	}
	line, used := cutLine(b[:min(len(b), maxBanner)])
	switch {
	case b[versionEnd-2] != '1' && b[versionEnd-2] != '2' || b[versionEnd-1] != '.':
		return 0, no
	case !r.wants.Has(SSH):
	case used == 0 && len(b) < maxBanner:
		return 0, maybe
	case used == 0:
		r.giveUp(r.side, Malformed)
	case r.isServer():
		r.Counts.Read[SSH]++
		r.setText(flow.SSHServer, line)
	default:
		r.Counts.Read[SSH]++
		r.setText(flow.SSHClient, line)
	}
	r.stop(r.side)
	return used, yes
}

// isServer reports whether the current side is the server's. It goes by either direction's SYN. Without one, it
// takes the lower port for the server's.
func (r *Reader) isServer() bool {
	if r.side.is(isClient | isServer) {
		return r.side.is(isServer)
	} else if other := r.opposite(); other.is(isClient | isServer) {
		return other.is(isClient)
	}
	src, dst := r.ports()
	return src < dst
}

// maySendText reports whether the current side may be an SSH server. Only a server may send other lines before its
// banner.
func (r *Reader) maySendText() bool {
	const sshPort = 22
	src, _ := r.ports()
	return r.side.is(isServer) || !r.side.is(isClient) && (src == sshPort || r.opposite().is(isClient))
}
