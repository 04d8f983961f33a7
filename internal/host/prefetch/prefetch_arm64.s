#include "textflag.h"

TEXT ·span(SB), NOSPLIT, $0-24
	MOVD b_base+0(FP), R0
	MOVD b_len+8(FP), R1

next:
	PRFM (R0), PLDL1KEEP
	ADD  $64, R0
	SUBS $64, R1
	BGT  next
	RET

TEXT ·OneLine(SB), NOSPLIT, $0-40
	MOVD base+0(FP), R0
	MOVD size+8(FP), R4
	MOVD at_base+16(FP), R1
	MOVD at_len+24(FP), R2
	CBZ  R2, done

next:
	MOVWU.P 4(R1), R3
	MUL     R4, R3
	ADD     R0, R3
	PRFM    (R3), PLDL1KEEP
	SUB     $1, R2
	CBNZ    R2, next

done:
	RET
