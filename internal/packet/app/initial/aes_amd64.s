#include "textflag.h"

// NEXT_KEY makes a round's key of the one before.
#define NEXT_KEY(constant, before, key) \
	AESKEYGENASSIST $constant, before, X12 \
	PSHUFD          $0xff, X12, X12        \
	MOVOU           before, key            \
	MOVOU           before, X13            \
	PSLLDQ          $4, X13                \
	PXOR            X13, key               \
	MOVOU           key, X13               \
	PSLLDQ          $8, X13                \
	PXOR            X13, key               \
	PXOR            X12, key

TEXT ·encrypt(SB), NOSPLIT, $0-32
	MOVQ  key+0(FP), AX
	MOVQ  blocks_base+8(FP), SI
	MOVQ  blocks_len+16(FP), CX
	MOVOU (AX), X0
	NEXT_KEY(0x01, X0, X1)
	NEXT_KEY(0x02, X1, X2)
	NEXT_KEY(0x04, X2, X3)
	NEXT_KEY(0x08, X3, X4)
	NEXT_KEY(0x10, X4, X5)
	NEXT_KEY(0x20, X5, X6)
	NEXT_KEY(0x40, X6, X7)
	NEXT_KEY(0x80, X7, X8)
	NEXT_KEY(0x1b, X8, X9)
	NEXT_KEY(0x36, X9, X10)

next:
	MOVOU      (SI), X11
	PXOR       X0, X11
	AESENC     X1, X11
	AESENC     X2, X11
	AESENC     X3, X11
	AESENC     X4, X11
	AESENC     X5, X11
	AESENC     X6, X11
	AESENC     X7, X11
	AESENC     X8, X11
	AESENC     X9, X11
	AESENCLAST X10, X11
	MOVOU      X11, (SI)
	ADDQ       $16, SI
	SUBQ       $16, CX
	JG         next
	RET

DATA reversal<>+0(SB)/8, $0x08090a0b0c0d0e0f
DATA reversal<>+8(SB)/8, $0x0001020304050607
GLOBL reversal<>(SB), RODATA|NOPTR, $16

DATA polynomial<>+0(SB)/8, $1
DATA polynomial<>+8(SB)/8, $0xc200000000000000
GLOBL polynomial<>(SB), RODATA|NOPTR, $16

// FOLD reduces the lower half of a product, in X0, by 64 bits.
#define FOLD \
	PSHUFD    $0x4e, X0, X5 \
	PCLMULQDQ $0x10, X3, X0 \
	PXOR      X5, X0

TEXT ·ghash(SB), NOSPLIT, $0-40
	MOVQ  key+8(FP), AX
	MOVQ  blocks_base+16(FP), SI
	MOVQ  blocks_len+24(FP), CX
	PXOR  X0, X0
	MOVOU (AX), X1
	MOVOU reversal<>(SB), X2
	MOVOU polynomial<>(SB), X3

next:
	MOVOU     (SI), X4
	PSHUFB    X2, X4
	PXOR      X4, X0
	MOVOU     X0, X4
	MOVOU     X0, X5
	MOVOU     X0, X6
	PCLMULQDQ $0x00, X1, X0
	PCLMULQDQ $0x11, X1, X4
	PCLMULQDQ $0x10, X1, X5
	PCLMULQDQ $0x01, X1, X6
	PXOR      X6, X5
	MOVOU     X5, X6
	PSLLDQ    $8, X5
	PSRLDQ    $8, X6
	PXOR      X5, X0
	PXOR      X6, X4
	FOLD
	FOLD
	PXOR      X4, X0
	ADDQ      $16, SI
	SUBQ      $16, CX
	JG        next

	PSHUFB X2, X0
	MOVQ   sum+0(FP), AX
	MOVOU  X0, (AX)
	RET
