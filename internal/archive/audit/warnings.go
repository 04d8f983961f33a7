package audit

const recoveredOnTrust = "recovered after a crash of an early release, " +
	"so anyone could have changed it while it lay unsigned"

// wasRecoveredOnTrust reports whether a release has signed f after a crash, without checkpoints to authenticate it.
func (f *File) wasRecoveredOnTrust() bool {
	return f.Unauthenticated || f.Tail != nil && f.Recovered && !f.Checkpointed
}

// warnOfRecoveries adds a warning for each file of a chain that verifies, but was recovered on trust.
func (r *Report) warnOfRecoveries() {
	for _, f := range r.Files {
		if f.Status == OK && f.Chain != nil && f.wasRecoveredOnTrust() {
			r.addWarning(f.Path, "it was "+recoveredOnTrust)
		} else if f.Status == OK && f.lacksOrigin && f.Tail != nil && f.Recovered {
			r.addWarning(f.Path, "it was recovered after a crash of release a24f148's collector, whose checkpoints "+
				"do not show that its records are in no other file")
		}
	}
}
