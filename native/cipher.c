// Encrypts many sectors in one call, with the OpenSSL that Node itself runs on. Node's own API takes one IV for each call.
#define _GNU_SOURCE
#include "addon.h"
#include <dlfcn.h>
#include <errno.h>

enum { IV_BYTES = 16 };

static struct {
  const char *name;
  size_t key_bytes;
  void *algorithm;
} CIPHERS[] = {
    {"AES-128-CBC", 16, NULL}, {"AES-192-CBC", 24, NULL}, {"AES-256-CBC", 32, NULL},
    {"AES-128-XTS", 32, NULL}, {"AES-256-XTS", 64, NULL},
};
enum { CIPHER_COUNT = sizeof CIPHERS / sizeof *CIPHERS };

static void *(*fetch)(void *library, const char *name, const char *properties);
static void *(*create)(void);
static void (*destroy)(void *context);
static int (*init)(void *context, void *algorithm, void *engine, const void *key, const void *iv, int encrypt);
static int (*apply)(void *context, void *into, const void *source, unsigned length);

/** Returns whether `crypt` may be called. */
static int64_t call_load_ciphers(const struct argument *args) {
  (void)args;
  fetch = dlsym(RTLD_DEFAULT, "EVP_CIPHER_fetch");
  create = dlsym(RTLD_DEFAULT, "EVP_CIPHER_CTX_new");
  destroy = dlsym(RTLD_DEFAULT, "EVP_CIPHER_CTX_free");
  init = dlsym(RTLD_DEFAULT, "EVP_CipherInit_ex");
  apply = dlsym(RTLD_DEFAULT, "EVP_Cipher");
  if (!fetch || !create || !destroy || !init || !apply) return 0;
  for (int i = 0; i < CIPHER_COUNT; i++)
    if (!CIPHERS[i].algorithm && !(CIPHERS[i].algorithm = fetch(NULL, CIPHERS[i].name, NULL))) return 0;
  return 1;
}

/** (cipher, encrypt, key, IVs, source, into). The source is as many equal sectors as there are IVs; `into` may be it. */
static int64_t call_crypt(const struct argument *args) {
  uint64_t cipher = args[0].number;
  size_t sectors = args[3].count / IV_BYTES, length = args[4].count;
  if (cipher >= CIPHER_COUNT || !CIPHERS[cipher].algorithm || args[2].count != CIPHERS[cipher].key_bytes ||
      sectors == 0 || length % (sectors * IV_BYTES) != 0 || args[5].count != length)
    return errno = EINVAL, -1;
  size_t unit = length / sectors;
  void *context = create();
  int ok = context && init(context, CIPHERS[cipher].algorithm, NULL, args[2].bytes, NULL, args[1].number) == 1;
  for (size_t i = 0; ok && i < sectors; i++) {
    ok = init(context, NULL, NULL, NULL, args[3].bytes + i * IV_BYTES, -1) == 1 &&
         apply(context, args[5].bytes + i * unit, args[4].bytes + i * unit, unit) > 0;
  }
  destroy(context); // This wipes the key schedule.
  return ok ? 0 : (errno = EIO, -1);
}

const struct binding CIPHER_CALLS[] = {{"loadCiphers", "", call_load_ciphers}, {"crypt", "nnbbbb", call_crypt}, {0}};
