// BLAKE3 of 4 KiB blocks, with each of their chunks in a lane of a vector. hash.c includes this once for each width of vector.
// It first defines `lanes`, NAMED, TARGET, UNPACK and SHUFFLE for that width, and the functions `rotate` and `gather`.
#define EVERY_LANE(value) ((lanes){0} + (uint32_t)(value))

/** Half of the mixing of four columns, or of four diagonals. They go side by side, so that none waits for its own result. */
INLINE void NAMED(mix)(lanes *v, const lanes *m, const uint8_t *words, int slant, int first, int second) {
#define EACH UNROLLED for (int i = 0; i < 4; i++)
#define ROW(row) v[4 * row + (i + row * slant) % 4]
  EACH ROW(0) += ROW(1) + m[words[2 * i]];
  EACH ROW(3) = NAMED(rotate)(ROW(3) ^ ROW(0), first);
  EACH ROW(2) += ROW(3);
  EACH ROW(1) = NAMED(rotate)(ROW(1) ^ ROW(2), second);
}

INLINE void NAMED(begin)(lanes *chain) {
  for (int i = 0; i < 8; i++) chain[i] = EVERY_LANE(IV[i]);
}

/** Advances `chain` by the message `m`. */
TARGET static void NAMED(compress)(lanes *chain, const lanes *m, lanes counter, uint32_t flags) {
  lanes v[16];
  uint8_t words[16], next[16];
  UNROLLED for (int i = 0; i < 16; i++) words[i] = i;
  UNROLLED for (int i = 0; i < 12; i++) v[i] = i < 8 ? chain[i] : EVERY_LANE(IV[i - 8]);
  v[12] = counter, v[13] = EVERY_LANE(0), v[14] = EVERY_LANE(MESSAGE), v[15] = EVERY_LANE(flags);
  UNROLLED for (int round = 0; round < 7; round++) {
    UNROLLED for (int slant = 0; slant < 2; slant++) {
      NAMED(mix)(v, m, words + 8 * slant, slant, 16, 12);
      NAMED(mix)(v, m, words + 8 * slant + 1, slant, 8, 7);
    }
    UNROLLED for (int i = 0; i < 16; i++) next[i] = words[PERMUTATION[i]];
    UNROLLED for (int i = 0; i < 16; i++) words[i] = next[i];
  }
  UNROLLED for (int i = 0; i < 8; i++) chain[i] = v[i] ^ v[i + 8];
}

/** Four words of each chunk, from `at` on. Each block has four lanes that follow each other. */
INLINE void NAMED(load_words)(lanes *m, const uint8_t *const *blocks, int at) {
  lanes rows[CHUNKS];
  UNROLLED for (int chunk = 0; chunk < CHUNKS; chunk++) rows[chunk] = NAMED(gather)(blocks, chunk * CHUNK + at);
  lanes early[2] = {UNPACK(lo_epi32, rows[0], rows[1]), UNPACK(lo_epi32, rows[2], rows[3])};
  lanes late[2] = {UNPACK(hi_epi32, rows[0], rows[1]), UNPACK(hi_epi32, rows[2], rows[3])};
  m[0] = UNPACK(lo_epi64, early[0], early[1]), m[1] = UNPACK(hi_epi64, early[0], early[1]);
  m[2] = UNPACK(lo_epi64, late[0], late[1]), m[3] = UNPACK(hi_epi64, late[0], late[1]);
}

/** Among the lanes of each block, lane `i` gets the parent of lanes `2i` and `2i + 1`. */
INLINE void NAMED(join_pairs)(lanes *chain, uint32_t flags) {
  lanes m[16];
  UNROLLED for (int word = 0; word < 8; word++) {
    m[word] = SHUFFLE(chain[word], _MM_SHUFFLE(0, 0, 2, 0));
    m[word + 8] = SHUFFLE(chain[word], _MM_SHUFFLE(0, 0, 3, 1));
  }
  NAMED(begin)(chain);
  NAMED(compress)(chain, m, EVERY_LANE(0), flags);
}

TARGET static void NAMED(hash_blocks)(uint8_t *const *blocks, size_t count, double *fingerprints) {
  enum { AT_ONCE = sizeof(lanes) / sizeof(uint32_t) / CHUNKS };
  lanes counter = {0};
  for (int lane = 0; lane < AT_ONCE * CHUNKS; lane++) counter[lane] = lane % CHUNKS;
  for (size_t first = 0; first < count; first += AT_ONCE) {
    const uint8_t *some[AT_ONCE];
    for (size_t i = 0; i < AT_ONCE; i++) some[i] = blocks[first + i < count ? first + i : first];
    lanes chain[8], m[16];
    NAMED(begin)(chain);
    for (int at = 0; at < CHUNK; at += MESSAGE) {
      UNROLLED for (int word = 0; word < 16; word += 4) NAMED(load_words)(m + word, some, at + 4 * word);
      NAMED(compress)(chain, m, counter, (at == 0 ? CHUNK_START : 0) | (at == CHUNK - MESSAGE ? CHUNK_END : 0));
    }
    NAMED(join_pairs)(chain, PARENT);
    NAMED(join_pairs)(chain, PARENT | ROOT);
    for (size_t i = 0; i < AT_ONCE && first + i < count; i++)
      fingerprints[first + i] = chain[0][i * CHUNKS] + (uint64_t)(chain[1][i * CHUNKS] & 0xff) * 0x100000000;
  }
}

#undef lanes
#undef NAMED
#undef TARGET
#undef UNPACK
#undef SHUFFLE
