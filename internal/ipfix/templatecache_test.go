package ipfix

import (
	"fmt"
	"math/rand/v2"
	"testing"

	. "flowprobe/internal/lab/testenv"
)

// numberedTemplates returns n templates without fields, whose ids repeat after distinctIDs.
func numberedTemplates(n, distinctIDs int) []*Template {
	templates := make([]*Template, n)
	for i := range templates {
		templates[i] = &Template{ID: uint16(MinTemplateID + i%distinctIDs)}
	}
	return templates
}

// A map is the reference. The templates share ids, as redefinitions do, and fill the cache exactly.
// The values include 0, which must not be taken for a miss.
func TestATemplateCacheAnswersAsAMapDoesUpToItsLimit(t *testing.T) {
	templates := numberedTemplates(40, 20)
	for seed := range uint64(20) {
		random := rand.New(rand.NewPCG(seed, 0))
		cache := TemplateCache[int]{Limit: len(templates)}
		reference := map[*Template]int{}
		for step := range 2000 {
			template := templates[random.IntN(len(templates))]
			for range 1 + random.IntN(3) {
				if random.IntN(4) == 0 {
					reference[template] = random.IntN(3)
					cache.Put(template, reference[template])
				}
				get := cache.Get
				if random.IntN(3) == 0 {
					get = cache.GetForSet
				}
				got, found := get(template)
				want, wantFound := reference[template]
				if got != want || found != wantFound {
					t.Fatalf("seed %d, step %d: got %d, %t; want %d, %t", seed, step, got, found, want, wantFound)
				}
			}
		}
	}
}

func TestAFullTemplateCacheForgetsAllButTheNewTemplate(t *testing.T) {
	for limit, capacity := range map[int]int{0: 256, 3: 3} {
		cache := TemplateCache[int]{Limit: limit}
		templates := numberedTemplates(capacity+1, capacity+1)
		held := func() (values []int) {
			for _, template := range templates {
				if value, found := cache.Get(template); found {
					values = append(values, value)
				}
			}
			return values
		}
		for i, template := range templates[:capacity] {
			cache.Put(template, i)
		}
		Equal(t, fmt.Sprint("values in a full cache with Limit ", limit), len(held()), capacity)
		cache.Put(templates[capacity], capacity)
		EqualSlices(t, fmt.Sprint("values past Limit ", limit), held(), []int{capacity})
	}
}

func TestATemplateCacheLookupDoesNotAllocate(t *testing.T) {
	var cache TemplateCache[int]
	templates := numberedTemplates(40, 20)
	for i, template := range templates[:30] {
		cache.Put(template, i)
	}
	allocations := testing.AllocsPerRun(10, func() {
		for _, template := range templates {
			cache.Get(template)
		}
	})
	Equal(t, "allocations", allocations, 0)
}
