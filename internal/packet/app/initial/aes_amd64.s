#include "textflag.h"

// NEXT_KEY computes an AES-128 round key from the round key before it. It overwrites X12 and X13.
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

// func encrypt(key *[16]byte, blocks []byte)
//
// The round keys are computed into X0 to X10 on each call, and never stored.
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

// A 256-bit product is accumulated in three 128-bit parts. The middle part overlaps half of each of the others.
#define LOW X0
#define MIDDLE X5
#define HIGH X4

#define CLEAR \
	PXOR LOW, LOW       \
	PXOR MIDDLE, MIDDLE \
	PXOR HIGH, HIGH

#define PART(halves, factor, part) \
	VPCLMULQDQ $halves, factor, X6, X7 \
	PXOR       X7, part

// MULTIPLY adds the carry-less product of X6 and a factor to the three parts.
#define MULTIPLY(factor) \
	PART(0x00, factor, LOW)    \
	PART(0x01, factor, MIDDLE) \
	PART(0x10, factor, MIDDLE) \
	PART(0x11, factor, HIGH)

// REDUCE reduces the three parts modulo the polynomial in X3, by twice folding the lowest part into the next.
#define REDUCE(result) \
	VPCLMULQDQ $0x10, X3, LOW, X7    \
	PSHUFD     $0x4e, LOW, LOW       \
	PXOR       LOW, MIDDLE           \
	PXOR       X7, MIDDLE            \
	VPCLMULQDQ $0x10, X3, MIDDLE, X7 \
	PSHUFD     $0x4e, MIDDLE, MIDDLE \
	PXOR       MIDDLE, HIGH          \
	VPXOR      X7, HIGH, result

// POWER sets result to the reduced product of a and b.
#define POWER(a, b, result) \
	CLEAR       \
	MOVOU a, X6 \
	MULTIPLY(b) \
	REDUCE(result)

// LOAD reads the block at an offset into X6, with its bytes reversed.
#define LOAD(at) \
	MOVOU  at(SI), X6 \
	PSHUFB X2, X6

// func ghash(sum *[16]byte, key *[2]uint64, blocks []byte)
//
// Each round multiplies four blocks by the key's fourth to first power, in X11 to X8, and reduces their sum once.
TEXT ·ghash(SB), NOSPLIT, $0-40
	MOVQ  key+8(FP), AX
	MOVQ  blocks_base+16(FP), SI
	MOVQ  blocks_len+24(FP), CX
	PXOR  X1, X1
	MOVOU reversal<>(SB), X2
	MOVOU polynomial<>(SB), X3
	MOVOU (AX), X8
	POWER(X8, X8, X9)
	POWER(X9, X8, X10)
	POWER(X9, X9, X11)

next:
	CLEAR
	LOAD(48)
	MULTIPLY(X8)
	LOAD(32)
	MULTIPLY(X9)
	LOAD(16)
	MULTIPLY(X10)
	LOAD(0)
	PXOR X1, X6
	MULTIPLY(X11)
	REDUCE(X1)
	ADDQ $64, SI
	SUBQ $64, CX
	JG   next

	PSHUFB X2, X1
	MOVQ   sum+0(FP), AX
	MOVOU  X1, (AX)
	RET
