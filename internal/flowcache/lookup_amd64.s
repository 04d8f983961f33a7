// This file is advancePortably of lookup.go in assembly. lookup.go explains the three stages, whose names are
// the labels locate, guess and count. TestTheQuickPathChangesNoRecord compares the records of both versions.
//
// The main loop comes first, and the rare cases follow it, so that the usual packet takes no jump. A shift by 5
// multiplies by the size of a bucket, and a shift by 6 by the size of an entry: see sizes.go.

#include "go_asm.h"
#include "textflag.h"

// The registers that hold their values for the whole loop. AX, BX, CX, DX, SI and DI are scratch.
#define CACHE R8
#define LEAD R9
#define STEP R10
#define LEN R11 // in.Len
#define BUCKETS R12
#define ENTRIES R13
#define LOCATING R15 // in + STEP*packetSize: adding a packet offset gives a field of the packet to locate
#define COUNTING R14 // LOCATING - 2*LEAD*packetSize: the same for the packet to count

// COUNTED is a field of the packet that is counted in this step.
#define COUNTED(field) (field)(COUNTING)
// HASH and AT are a packet's elements of Cache.lookup.hashes and Cache.lookup.at.
#define HASH(number) (Cache_lookup+lookup_hashes)(CACHE)(number*4)
#define AT(number) (Cache_lookup+lookup_at)(CACHE)(number*4)
// QUICK is a field of Cache.quick.
#define QUICK(field) (Cache_quick+field)(CACHE)

// MATCH is bucket.match for the bucket at BX and the tag that fills X0. It sets a bit in AX for each slot that
// has the tag, and sets the zero flag if no slot has.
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
	MOVQ   const_descriptorsLen(AX), LEN
	MOVQ   (Cache_lookup+lookup_lead)(CACHE), LEAD
	MOVQ   Cache_index(CACHE), BUCKETS
	MOVQ   Cache_entries(CACHE), ENTRIES
	IMUL3Q $const_packetSize, STEP, LOCATING
	ADDQ   AX, LOCATING
	IMUL3Q $(-2*const_packetSize), LEAD, COUNTING
	ADDQ   LOCATING, COUNTING

	PCALIGN $32

locate: // hash the key of packet STEP, and prefetch its home bucket
	CMPQ       STEP, LEN
	JAE        allLocated
	MOVQ       const_packetAddresses(LOCATING), AX   // hasher.key
	MOVQ       const_packetRest(LOCATING), DX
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

guess: // look for the tag of packet SI = STEP-LEAD in its home bucket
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

matched: // AX has the matching slots of the bucket at BX; prefetch the entry of the first
	BSFL       AX, CX
	MOVL       bucket_slots(BX)(CX*4), DI
	MOVL       DI, AT(SI)
	SHLQ       $6, DI
	PREFETCHT0 (ENTRIES)(DI*1)
	LEAL       -1(AX), CX
	ANDL       CX, AX
	JNZ        secondMatch

prefetchedEntry: // DI is the entry's offset
	LEAQ  (LOCATING)(COUNTING*1), BX                   // the guessed packet lies halfway between
	SHRQ  $1, BX
	TESTL $const_longKeyFlags, const_packetRest(BX)
	JNZ   prefetchLongKey

count: // Cache.countQuickly; SI is still the number of the guessed packet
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
	TESTL   $const_longKeyFlags, AX
	JNZ     compareLongKey

sameKey: // the entry at BX has the key; check the limits of the quick path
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

	MOVQ    DX, entry_end(BX)                      // entry.add follows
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
	ADDQ $const_packetSize, LOCATING
	ADDQ $const_packetSize, COUNTING
	JMP  locate

allLocated: // the other two stages run for 2*LEAD further steps
	LEAQ (LEN)(LEAD*2), AX
	CMPQ STEP, AX
	JB   guess

done:
	MOVQ STEP, ret+24(FP)
	RET

notAtHome: // if the bucket has spilled, try the other half of its cache line
	CMPW (bucket_tags+const_bucketSlots)(BX), $0
	JE   noEntry
	XORQ $32, BX
	MATCH
	JNZ  matched

noEntry: // no tag matches, so the packet probably begins a flow
	MOVL $const_none, AT(SI)
	CMPB QUICK(quickLimits_stopAtNew), $0
	JNE  done
	JMP  count

secondMatch: // the guess may be wrong, and the slow path will then want this entry
	BSFL       AX, CX
	MOVL       bucket_slots(BX)(CX*4), AX
	SHLQ       $6, AX
	PREFETCHT0 (ENTRIES)(AX*1)
	JMP        prefetchedEntry

prefetchLongKey: // the elements of Cache.addresses and Cache.extras have half an entry's size
	SHRQ       $1, DI
	TESTL      $const_isIPv6, const_packetRest(BX)
	JZ         prefetchEncapsulation
	MOVQ       Cache_addresses(CACHE), AX
	PREFETCHT0 (AX)(DI*1)

prefetchEncapsulation:
	TESTL      $const_ownEncapsulation, const_packetRest(BX)
	JZ         count
	MOVQ       Cache_extras(CACHE), AX
	PREFETCHT0 (AX)(DI*1)
	JMP        count

compareLongKey: // SI is the packet's number, and DI its entry's offset
	SHRQ     $1, DI
	TESTL    $const_isIPv6, AX
	JZ       compareEncapsulation
	MOVQ     Cache_addresses(CACHE), CX
	IMUL3Q   $32, SI, DX
	ADDQ     in+8(FP), DX
	MOVOU    const_descriptorsAddresses(DX), X1
	MOVOU    (const_descriptorsAddresses+16)(DX), X2
	PCMPEQB  (CX)(DI*1), X1
	PCMPEQB  16(CX)(DI*1), X2
	PAND     X2, X1
	PMOVMSKB X1, CX
	CMPL     CX, $0xffff
	JNE      done

compareEncapsulation:
	TESTL  $const_ownEncapsulation, AX
	JZ     sameKey
	ADDQ   Cache_extras(CACHE), DI
	IMUL3Q $const_extraSize, SI, SI
	ADDQ   in+8(FP), SI
	MOVQ   const_descriptorsEncapsulations(SI), AX
	MOVQ   (const_descriptorsEncapsulations+8)(SI), CX
	MOVQ   (const_descriptorsEncapsulations+16)(SI), DX
	XORQ   extra_encapsulation(DI), AX
	XORQ   (extra_encapsulation+8)(DI), CX
	XORQ   (extra_encapsulation+16)(DI), DX
	ORQ    CX, AX
	ORQ    DX, AX
	JZ     sameKey
	JMP    done
