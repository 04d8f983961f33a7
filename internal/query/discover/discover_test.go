package discover_test

import (
	"testing"

	"flowprobe/internal/ipfix"
	"flowprobe/internal/ipfix/view"
	. "flowprobe/internal/lab/testenv"
	"flowprobe/internal/query/discover"
)

// find gives a new worker of f a type record for e and a flow record with e, and commits them.
func find(t *testing.T, f *discover.Finder, e ipfix.Element) error {
	var viewer view.Viewer
	worker := f.NewWorker()
	session := ipfix.Session{OnRecord: func(r *ipfix.Record) {
		worker.Take(r, func() *view.Flow { return viewer.View(r) })
	}}
	Must(t, session.Assemble(ipfix.Header{}, ipfix.TypeRecordScopes, ipfix.TypeRecord(e)))
	Must(t, session.Assemble(ipfix.Header{}, 0, []ipfix.Node{{Element: e, Value: []byte{1}}}))
	return worker.Commit()
}

func TestColumnsKeepTheirFirstPlaceAndTypeAndNoteAnother(t *testing.T) {
	width := ipfix.Element{ID: ipfix.EnterpriseID(9, 1), Name: "width", Type: ipfix.TypeUnsigned8}
	height := ipfix.Element{ID: ipfix.EnterpriseID(9, 2), Name: "height", Type: ipfix.TypeUnsigned8}
	widthAsText := ipfix.Element{ID: width.ID, Name: width.Name, Type: ipfix.TypeString}
	var f discover.Finder
	for _, e := range []ipfix.Element{width, height, widthAsText, height} {
		Must(t, find(t, &f, e))
	}
	EqualSlices(t, "columns", f.Columns(), []discover.Column{
		{Key: "width", Element: width, Mixed: true},
		{Key: "height", Element: height},
	})
	EqualSlices(t, "described names", f.Described(), []string{"height", "width"})
}

func TestTheNumberOfColumnsIsBounded(t *testing.T) {
	var f discover.Finder
	for number := range uint16(2000) {
		Must(t, find(t, &f, ipfix.Raw(ipfix.EnterpriseID(9, number))))
	}
	Fails(t, find(t, &f, ipfix.Raw(ipfix.EnterpriseID(9, 2000))), "more than 2000 different fields", "--fields")
}
