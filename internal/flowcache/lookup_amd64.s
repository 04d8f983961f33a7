// This is advancePortably of lookup.go, which explains it. A test holds the two
// to the same records.

#include "go_asm.h"
#include "textflag.h"

#define CACHE R8
#define LEAD R9
#define STEP R10
#define LEN R11
#define BUCKETS R12
#define ENTRIES R13
#define PACKET R15 // the batch's address, moved on by STEP packets
#define BEHIND R14 // the same, less twice LEAD packets

// The fields of the packet that is counted in this step.
#define COUNTED(field) (field)(BEHIND)
// The elements of Cache.lookup for a packet.
#define HASH(number) (Cache_lookup+lookup_hashes)(CACHE)(number*4)
#define AT(number) (Cache_lookup+lookup_at)(CACHE)(number*4)
#define QUICK(field) (Cache_quick+field)(CACHE)

// MATCH is bucket.match, of the bucket at BX and the tag that fills X0. It
// leaves a bit for each slot in AX, and sets the zero flag if there is none.
#define MATCH \
	MOVQ     bucket_tags(BX), X1 \
	PCMPEQB  X0, X1              \
	PMOVMSKB X1, AX              \
	ANDL     $(1<<const_bucketSlots-1), AX

// func advance(c *Cache, in *flow.Descriptors, step int) int
TEXT ·advance(SB), NOSPLIT, $0-32
	MOVQ   c+0(FP), CACHE
	MOVQ   in+8(FP), AX
	MOVQ   step+16(FP), STEP
	MOVQ   const_briefsLen(AX), LEN
	MOVQ   (Cache_lookup+lookup_lead)(CACHE), LEAD
	MOVQ   Cache_index(CACHE), BUCKETS
	MOVQ   Cache_entries(CACHE), ENTRIES
	IMUL3Q $const_packetSize, STEP, PACKET
	ADDQ   AX, PACKET
	IMUL3Q $(-2*const_packetSize), LEAD, BEHIND
	ADDQ   PACKET, BEHIND

	PCALIGN $32

locate:
	CMPQ       STEP, LEN
	JAE        draining
	MOVQ       const_packetAddresses(PACKET), AX   // hasher.key
	MOVQ       const_packetRest(PACKET), DX
	XORQ       (Cache_hash+hasher_a)(CACHE), AX
	XORQ       (Cache_hash+hasher_b)(CACHE), DX
	MULQ       DX
	XORQ       DX, AX
	MULQ       (Cache_hash+hasher_c)(CACHE)
	XORQ       DX, AX
	SHRQ       $16, AX
	MOVL       AX, DX
	MOVL       DX, HASH(STEP)
	IMULQ      (Cache_index+8)(CACHE), DX          // index.home
	SHRQ       $32, DX
	MOVL       DX, AT(STEP)
	SHLQ       $5, DX
	PREFETCHT0 (BUCKETS)(DX*1)

guess:
	MOVQ    STEP, SI
	SUBQ    LEAD, SI
	CMPQ    SI, LEN
	JAE     count
	MOVL    AT(SI), BX
	SHLQ    $5, BX
	ADDQ    BUCKETS, BX
	MOVBLZX HASH(SI), AX
	ORL     $0x80, AX
	IMUL3L  $0x01010101, AX, AX
	MOVL    AX, X0
	PSHUFD  $0, X0, X0
	MATCH
	JZ      notAtHome

matched:
	BSFL       AX, CX
	MOVL       bucket_slots(BX)(CX*4), DI
	MOVL       DI, AT(SI)
	SHLQ       $6, DI
	PREFETCHT0 (ENTRIES)(DI*1)
	LEAL       -1(AX), CX
	ANDL       CX, AX
	JNZ        secondMatch

guessedEntry:
	LEAQ  (PACKET)(BEHIND*1), BX                   // the guessed packet lies halfway between the two
	SHRQ  $1, BX
	TESTL $const_beyond, const_packetRest(BX)
	JNZ   prefetchBeyond

count: // SI is the number of the guessed packet
	SUBQ    LEAD, SI
	CMPQ    SI, LEN
	JAE     next
	MOVL    AT(SI), DI
	SHLQ    $6, DI
	LEAQ    (ENTRIES)(DI*1), BX
	MOVQ    COUNTED(const_packetAddresses), AX
	CMPQ    AX, entry_key(BX)
	JNE     done
	MOVQ    COUNTED(const_packetRest), AX
	CMPQ    AX, (entry_key+8)(BX)
	JNE     done
	TESTL   $const_beyond, AX
	JNZ     compareBeyond

sameKey:
	MOVQ    entry_state(BX), DI
	TESTQ   DI, QUICK(quickLimits_states)
	JNZ     done
	MOVBLZX COUNTED(const_packetTCPFlags), SI
	MOVBLZX QUICK(quickLimits_tcpFlags), AX
	ANDL    SI, AX
	ORB     COUNTED(const_packetRare), AX
	JNZ     done
	MOVQ    COUNTED(const_packetTime), DX
	MOVQ    DX, AX
	SUBQ    entry_end(BX), AX
	CMPQ    AX, QUICK(quickLimits_idle)
	JAE     done
	MOVQ    DX, AX
	SUBQ    entry_start(BX), AX
	CMPQ    AX, QUICK(quickLimits_active)
	JGE     done

	MOVQ    DX, entry_end(BX)                      // and then entry.add
	MOVL    COUNTED(const_packetCount), AX
	SHLQ    $const_packetsAt, AX
	ADDQ    AX, DI
	ORQ     $const_used, DI
	MOVQ    DI, entry_state(BX)
	MOVL    COUNTED(const_packetOctets), AX
	ADDQ    AX, entry_octets(BX)
	ORB     SI, entry_tcpFlags(BX)
	MOVBLZX COUNTED(const_packetTTL), AX
	MOVBLZX entry_minTTL(BX), CX
	MOVBLZX entry_maxTTL(BX), DX
	CMPL    AX, CX
	CMOVLCS AX, CX
	CMPL    DX, AX
	CMOVLCS AX, DX
	MOVB    CX, entry_minTTL(BX)
	MOVB    DX, entry_maxTTL(BX)

next:
	INCQ STEP
	ADDQ $const_packetSize, PACKET
	ADDQ $const_packetSize, BEHIND
	JMP  locate

draining: // all packets are located
	LEAQ (LEN)(LEAD*2), AX
	CMPQ STEP, AX
	JB   guess

done:
	MOVQ STEP, ret+24(FP)
	RET

notAtHome: // if the bucket has spilled, try the other half of its cache line
	CMPW (bucket_tags+const_bucketSlots)(BX), $0
	JE   isNew
	XORQ $32, BX
	MATCH
	JNZ  matched

isNew:
	MOVL $const_none, AT(SI)
	CMPB QUICK(quickLimits_stopAtNew), $0
	JNE  done
	JMP  count

secondMatch: // the guess may be wrong, and the slow path will then want this entry
	BSFL       AX, CX
	MOVL       bucket_slots(BX)(CX*4), AX
	SHLQ       $6, AX
	PREFETCHT0 (ENTRIES)(AX*1)
	JMP        guessedEntry

prefetchBeyond: // both arrays have elements of half an entry's size
	SHRQ       $1, DI
	TESTL      $const_isIPv6, const_packetRest(BX)
	JZ         prefetchContext
	MOVQ       Cache_addresses(CACHE), AX
	PREFETCHT0 (AX)(DI*1)

prefetchContext:
	TESTL      $const_ownContext, const_packetRest(BX)
	JZ         count
	MOVQ       Cache_extras(CACHE), AX
	PREFETCHT0 (AX)(DI*1)
	JMP        count

compareBeyond: // SI is the packet's number, and DI its entry's offset
	SHRQ     $1, DI
	TESTL    $const_isIPv6, AX
	JZ       compareContext
	MOVQ     Cache_addresses(CACHE), CX
	IMUL3Q   $32, SI, DX
	ADDQ     in+8(FP), DX
	MOVOU    const_briefsAddresses(DX), X1
	MOVOU    (const_briefsAddresses+16)(DX), X2
	PCMPEQB  (CX)(DI*1), X1
	PCMPEQB  16(CX)(DI*1), X2
	PAND     X2, X1
	PMOVMSKB X1, CX
	CMPL     CX, $0xffff
	JNE      done

compareContext:
	TESTL  $const_ownContext, AX
	JZ     sameKey
	ADDQ   Cache_extras(CACHE), DI
	IMUL3Q $const_extraSize, SI, SI
	ADDQ   in+8(FP), SI
	MOVQ   const_briefsContexts(SI), AX
	MOVQ   (const_briefsContexts+8)(SI), CX
	MOVQ   (const_briefsContexts+16)(SI), DX
	XORQ   extra_context(DI), AX
	XORQ   (extra_context+8)(DI), CX
	XORQ   (extra_context+16)(DI), DX
	ORQ    CX, AX
	ORQ    DX, AX
	JZ     sameKey
	JMP    done
