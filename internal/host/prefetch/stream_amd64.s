#include "textflag.h"

TEXT ·stream(SB), NOSPLIT, $0-24
	MOVQ to+0(FP), DI
	MOVQ from+8(FP), SI
	MOVQ size+16(FP), CX
	ADDQ CX, DI
	ADDQ CX, SI
	NEGQ CX

next:
	MOVQ    (SI)(CX*1), AX
	MOVNTIQ AX, (DI)(CX*1)
	ADDQ    $8, CX
	JL      next
	RET

TEXT ·Fence(SB), NOSPLIT, $0-0
	SFENCE
	RET
