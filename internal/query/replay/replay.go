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

// Pace says how fast records are sent. Set at most one field. The zero value is as fast as the transport allows.
type Pace struct {
	Rate  int     // flow records per second
	Speed float64 // a multiple of the recorded pace
}

// Player sends records to collectors as one session. One goroutine owns it, and must call Close.
type Player struct {
	ctx       context.Context
	exporters []*exporter.Exporter
	mux       ipfix.Mux
	ids       ipfix.Renumberer
	tallier   view.Tallier
	pending   flow.Tally // of the records in the mux's unfinished message

	pace          Pace
	began         time.Time // when the first flow was played
	firstRecorded time.Time // when the first flow was recorded
	played        int       // flow records so far; counted only with a pace
}

// New returns a Player and starts to connect to the targets. Once ctx is done, Play no longer waits.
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
			e.Send(message, p.pending)
		}
		p.pending = flow.Tally{}
	}}
	return p, nil
}

// Play waits until a record is due, and adds it to the next message. It skips a record that only describes the file
// that it came from. It never fails: Close reports what was not delivered.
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
	p.pending.Add(p.tallier.Tally(r))
	return nil
}

// Flush sends the records that wait for their message to fill. It never fails.
func (p *Player) Flush() error {
	p.mux.Flush()
	return nil
}

// due counts a flow record, and returns when to send it. For Pace.Speed, a record was recorded at its export time,
// or at its flow's end if that is later: a message in a file can have been filled over a long time.
func (p *Player) due(r *ipfix.Record, viewOf view.Lazy) time.Time {
	recorded := time.Unix(int64(r.Header.ExportTime), 0)
	if end := viewOf().End; end.After(recorded) {
		recorded = end
	}
	p.played++
	if p.played == 1 {
		p.began = time.Now()
		p.firstRecorded = recorded
	}
	seconds := float64(p.played-1) / float64(p.pace.Rate)
	if p.pace.Rate == 0 {
		seconds = recorded.Sub(p.firstRecorded).Seconds() / p.pace.Speed
	}
	seconds = min(max(seconds, 0), 1e9) // keeps the Duration from overflowing
	return p.began.Add(time.Duration(seconds * float64(time.Second)))
}

// Close sends what is left, closes the connections, and returns each target's final status, in the order of New's
// targets.
func (p *Player) Close() (statuses []exporter.Status) {
	p.mux.Flush()
	for _, e := range p.exporters {
		e.Drain(false)
		e.Close()
		statuses = append(statuses, e.Status())
	}
	return statuses
}
