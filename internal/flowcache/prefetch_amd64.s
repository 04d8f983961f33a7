#include "textflag.h"

TEXT ·prefetchBuckets(SB), NOSPLIT, $0-32
	MOVQ base+0(FP), AX
	MOVQ at_base+8(FP), SI
	MOVQ at_len+16(FP), CX
	JMP  test

next:
	MOVL       (SI), DX
	SHLQ       $5, DX
	PREFETCHT0 (AX)(DX*1)
	ADDQ       $4, SI

test:
	DECQ CX
	JGE  next
	RET

TEXT ·prefetchEntries(SB), NOSPLIT, $0-32
	MOVQ base+0(FP), AX
	MOVQ at_base+8(FP), SI
	MOVQ at_len+16(FP), CX
	JMP  test

next:
	MOVL       (SI), DX
	SHLQ       $7, DX
	PREFETCHT0 (AX)(DX*1)
	PREFETCHT0 64(AX)(DX*1)
	ADDQ       $4, SI

test:
	DECQ CX
	JGE  next
	RET
