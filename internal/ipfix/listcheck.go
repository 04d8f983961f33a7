package ipfix

import "fmt"

// ListChecker finds the records whose lists cannot be read for want of a template. The zero value is ready.
// One goroutine owns it.
type ListChecker struct {
	// plain has the two latest templates whose records cannot name a template. Unlike a TemplateCache, they leave
	// Check small enough to be inlined.
	plain [2]*Template
}

// Check returns an error if a list in r needs a template that is not in force. It may fill r.
func (c *ListChecker) Check(r *Record) error {
	if r.Template == c.plain[0] || r.Template == c.plain[1] {
		return nil
	}
	return c.checkReferences(r)
}

func (c *ListChecker) checkReferences(r *Record) error {
	if !r.MayRefer() {
		c.plain = [2]*Template{r.Template, c.plain[0]}
		return nil
	}
	r.Fill()
	for reference := range r.References {
		if reference.Template == nil {
			return fmt.Errorf("a list in a record of template %d needs template %d, which is not defined before it",
				r.Template.ID, Unsigned(reference.ID))
		}
	}
	return nil
}
