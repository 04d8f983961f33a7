// Package replay sends stored records to collectors (RFC 5655, 7.3.5).
package replay

import (
	"context"
	"time"

	"flowprobe/internal/exporter"
	"flowprobe/internal/flow"
	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
)

// Pace says how fast records are sent. The zero value is as fast as they go.
type Pace struct {
	Rate  int     // flow records a second
	Speed float64 // times the recorded pace
}

// Player sends records. One goroutine owns it.
type Player struct {
	ctx       context.Context
	exporters []*exporter.Exporter
	mux       ipfix.Mux
	ids       ipfix.Renumberer
	tallier   view.Tallier
	open      flow.Tally // in the open message

	pace         Pace
	began, first time.Time // by our clock, and by the records'
	played       int
}

// New starts to connect. When ctx ends, so does any pause.
func New(ctx context.Context, targets []*exporter.Target, pace Pace) (*Player, error) {
	p := &Player{ctx: ctx, pace: pace}
	for _, t := range targets {
		e, err := exporter.New(t, exporter.Config{Replay: true})
		if err != nil {
			p.Close()
			return nil, err
		}
		p.exporters = append(p.exporters, e)
	}
	p.mux = ipfix.Mux{MaxSize: ipfix.MaxMessage, RepeatTemplates: true, Emit: func(message []byte) {
		for _, e := range p.exporters {
			e.Send(message, p.open)
		}
		p.open = flow.Tally{}
	}}
	return p, nil
}

// Play sends a record when its time has come. What is true only of its file is left out.
func (p *Player) Play(r *ipfix.Record, viewOf view.Lazy) error {
	if view.AboutItsFile(r) {
		return nil
	}
	if p.pace != (Pace{}) && !r.Template.IsOptions() {
		if wait := time.Until(p.due(r, viewOf)); wait > time.Millisecond {
			p.mux.Flush()
			select {
			case <-time.After(wait):
			case <-p.ctx.Done():
			}
		}
	}
	p.mux.Write(p.ids.Renumber(r))
	p.open.Add(p.tallier.Tally(r))
	return nil
}

// due goes by the export time, or by the flow's end if that is later: a message
// in a file can have been filled over a long time.
func (p *Player) due(r *ipfix.Record, viewOf view.Lazy) time.Time {
	recorded := time.Unix(int64(r.Header.ExportTime), 0)
	if end := viewOf().End; end.After(recorded) {
		recorded = end
	}
	p.played++
	if p.played == 1 {
		p.began, p.first = time.Now(), recorded
	}
	seconds := float64(p.played-1) / float64(p.pace.Rate)
	if p.pace.Rate == 0 {
		seconds = recorded.Sub(p.first).Seconds() / p.pace.Speed
	}
	return p.began.Add(time.Duration(min(max(seconds, 0), 1e9) * float64(time.Second)))
}

// Close sends what is left, and returns each target's account.
func (p *Player) Close() (accounts []exporter.Status) {
	p.mux.Flush()
	for _, e := range p.exporters {
		e.Drain(false)
		e.Close()
		accounts = append(accounts, e.Status())
	}
	return accounts
}
