// The system calls on image files and block devices. A name is a buffer that ends with a NUL.
#define _GNU_SOURCE
#define _FILE_OFFSET_BITS 64
#include "addon.h"
#include <errno.h>
#include <fcntl.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <sys/vfs.h>
#include <unistd.h>

/** The order of `Fact` in core/runtime/disk-calls.ts. */
enum { MODE, DEVICE, INODE, RDEV, BORN_NS, SIZE, FILE_SYSTEM, IS_PROTECTED, DIRECT_UNIT, FACTS };
enum { MAX_PROBED_PAGES = 512 };

static int64_t call_open(const struct argument *args) { return open((char *)args[0].bytes, args[1].number | O_CLOEXEC); }
static int64_t call_flock(const struct argument *args) { return flock(args[0].number, args[1].number); }
static int64_t call_sync_data(const struct argument *args) { return fdatasync(args[0].number); }

/** The descriptor is gone whatever the result, so it must not be tried again. */
static int64_t call_close(const struct argument *args) { return close(args[0].number), 0; }

static int64_t call_fallocate(const struct argument *args) {
  return fallocate(args[0].number, args[1].number, args[2].number, args[3].number);
}

/** (fd, offset, length), for a block device. There a hole that is punched means zeros, which many disks that discard cannot make. */
static int64_t call_discard(const struct argument *args) {
  uint64_t range[] = {args[1].number, args[2].number};
  return ioctl(args[0].number, _IO(0x12, 119), range); // BLKDISCARD, whose header clashes with <sys/mount.h>.
}

static int64_t call_drop_cache(const struct argument *args) {
  return (errno = posix_fadvise(args[0].number, 0, 0, POSIX_FADV_DONTNEED)) ? -1 : 0;
}

static int note_status(const struct stat *status, const struct argument *into) {
  uint64_t *facts = (uint64_t *)into->bytes;
  if (into->count != FACTS * sizeof *facts) return errno = EINVAL, -1;
  facts[MODE] = status->st_mode;
  facts[DEVICE] = status->st_dev;
  facts[INODE] = status->st_ino;
  facts[RDEV] = status->st_rdev;
  facts[SIZE] = status->st_size;
  return 0;
}

static int64_t call_look_up(const struct argument *args) {
  struct stat status;
  return stat((char *)args[0].bytes, &status) ? -1 : note_status(&status, &args[1]);
}

static int64_t call_inspect(const struct argument *args) {
  int fd = args[0].number, is_protected, unit;
  uint64_t *facts = (uint64_t *)args[1].bytes;
  struct stat status;
  struct statfs file_system;
  if (fstat(fd, &status) || note_status(&status, &args[1])) return -1;
  if (S_ISBLK(status.st_mode)) {
    if (ioctl(fd, BLKGETSIZE64, &facts[SIZE]) || ioctl(fd, BLKROGET, &is_protected) || ioctl(fd, BLKSSZGET, &unit)) return -1;
    facts[IS_PROTECTED] = is_protected;
    facts[DIRECT_UNIT] = unit;
    return 0;
  }
  if (!fstatfs(fd, &file_system)) facts[FILE_SYSTEM] = (uint32_t)file_system.f_type;
#ifdef STATX_BTIME
  struct statx more;
  if (!statx(fd, "", AT_EMPTY_PATH, STATX_BTIME, &more))
    facts[BORN_NS] = more.stx_btime.tv_sec * 1000000000ull + more.stx_btime.tv_nsec;
#endif
#ifdef STATX_DIOALIGN
  if (!statx(fd, "", AT_EMPTY_PATH, STATX_DIOALIGN, &more) && more.stx_mask & STATX_DIOALIGN)
    facts[DIRECT_UNIT] = more.stx_dio_offset_align;
#endif
  return 0;
}

/**
 * Takes shared OFD locks on the bytes at the offsets of one list, and releases those of a second. Then it returns a bit for each
 * of a third that is locked through another open file.
 */
static int64_t call_lock_bytes(const struct argument *args) {
  static const short TYPES[] = {F_RDLCK, F_UNLCK, F_WRLCK};
  int64_t held = 0;
  for (int list = 0; list < 3; list++) {
    for (size_t i = 0; i < args[1 + list].count; i++) {
      struct flock lock = {.l_type = TYPES[list], .l_whence = SEEK_SET, .l_start = args[1 + list].bytes[i], .l_len = 1};
      if (fcntl(args[0].number, list < 2 ? F_OFD_SETLK : F_OFD_GETLK, &lock)) return errno = errno == EACCES ? EAGAIN : errno, -1;
      if (list == 2 && lock.l_type != F_UNLCK) held |= 1 << i;
    }
  }
  return held;
}

/** Asks for no times: once they have been read, Linux stamps the next write finely, which dirties the inode. */
static int identify(int fd, const char *name, struct stat *status) {
#ifdef STATX_INO
  struct statx found;
  if (!statx(fd, name, AT_EMPTY_PATH, STATX_INO | STATX_NLINK | STATX_SIZE, &found)) {
    *status = (struct stat){.st_dev = makedev(found.stx_dev_major, found.stx_dev_minor),
                            .st_ino = found.stx_ino,
                            .st_nlink = found.stx_nlink,
                            .st_size = found.stx_size};
    return 0;
  }
#endif
  return fstatat(fd, name, status, AT_EMPTY_PATH);
}

/**
 * Flushes an open file if it is asked to. Then it notes the file's size, and returns what a name leads to. The facts are zeros,
 * or what an earlier call left for this file.
 */
static int64_t call_locate(const struct argument *args) {
  enum { SAME, OTHER, NOTHING, UNLINKED };
  int fd = args[0].number;
  const uint64_t *facts = (uint64_t *)args[3].bytes;
  struct stat opened, named;
  if (args[1].number && fdatasync(fd)) return -1;
  if (args[3].count != FACTS * sizeof *facts) return errno = EINVAL, -1;
  int has_name = !identify(AT_FDCWD, (char *)args[2].bytes, &named);
  if (has_name && named.st_dev == facts[DEVICE] && named.st_ino == facts[INODE]) return note_status(&named, &args[3]), SAME;
  if (identify(fd, "", &opened) || note_status(&opened, &args[3])) return -1;
  if (has_name && named.st_dev == opened.st_dev && named.st_ino == opened.st_ino) return SAME;
  return opened.st_nlink == 0 ? UNLINKED : has_name ? OTHER : NOTHING;
}

static int64_t call_read(const struct argument *args) {
  return pread(args[0].number, args[1].bytes, args[1].count, args[2].number);
}

/**
 * Reads each part once, at its own offset, and leaves its count or its negative errno there. The disk is first told of the
 * scattered ones, so that one thread waits for them all at once.
 */
static int64_t call_read_each(const struct argument *args) {
  double *offsets = (double *)args[2].bytes;
  const struct iovec *parts = args[1].parts;
  if (args[2].count != args[1].count * sizeof *offsets) return errno = EINVAL, -1;
  for (size_t i = 1; i < args[1].count; i++)
    if (offsets[i] != offsets[i - 1] + parts[i - 1].iov_len)
      posix_fadvise(args[0].number, offsets[i], parts[i].iov_len, POSIX_FADV_WILLNEED);
  for (size_t i = 0; i < args[1].count; i++) {
    ssize_t count = pread(args[0].number, parts[i].iov_base, parts[i].iov_len, offsets[i]);
    offsets[i] = count < 0 ? -errno : count;
  }
  return 0;
}

/** Reads what the page cache has, or fails with EAGAIN. */
static int64_t call_read_cached(const struct argument *args) {
#ifdef RWF_NOWAIT
  struct iovec into = {args[1].bytes, args[1].count};
  return preadv2(args[0].number, &into, 1, args[2].number, RWF_NOWAIT);
#else
  return (void)args, errno = ENOTSUP, -1;
#endif
}

/** The same for file systems without RWF_NOWAIT, such as overlayfs: it asks first which pages are resident. */
static int64_t call_read_resident(const struct argument *args) {
  size_t page = getpagesize(), lead = args[2].number % page, length = lead + args[1].count;
  unsigned char resident[MAX_PROBED_PAGES];
  if (length > MAX_PROBED_PAGES * page) length = MAX_PROBED_PAGES * page;
  void *view = mmap(NULL, length, PROT_READ, MAP_SHARED, args[0].number, args[2].number - lead);
  if (view == MAP_FAILED) return -1;
  int is_cached = !mincore(view, length, resident);
  munmap(view, length);
  for (size_t i = 0; is_cached && i * page < length; i++) is_cached = resident[i] & 1;
  return is_cached ? pread(args[0].number, args[1].bytes, length - lead, args[2].number) : (errno = EAGAIN, -1);
}

/** Writes each part whole, at its own offset. The offsets are doubles, and a part that fails leaves its negative errno there. */
static int64_t call_write_each(const struct argument *args) {
  double *offsets = (double *)args[2].bytes;
  if (args[2].count != args[1].count * sizeof *offsets) return errno = EINVAL, -1;
  for (size_t i = 0; i < args[1].count; i++) {
    const struct iovec *part = &args[1].parts[i];
    for (size_t done = 0; done < part->iov_len && offsets[i] >= 0;) {
      ssize_t count = pwrite(args[0].number, (char *)part->iov_base + done, part->iov_len - done, (off_t)offsets[i] + done);
      if (count > 0) done += count;
      else if (count == 0 || errno != EINTR) offsets[i] = count == 0 ? -EIO : -errno;
    }
  }
  return 0;
}

/**
 * Fills an array of doubles with where data begins and ends, in turn, from an offset to an end. Returns how many.
 * The last element gets the length that the file had afterwards.
 */
static int64_t call_find_data(const struct argument *args) {
  double *edges = (double *)args[3].bytes;
  size_t count = 0, last = args[3].count / sizeof *edges - 1;
  for (off_t at = args[1].number; at < args[2].number && count < last; count++) {
    at = lseek(args[0].number, at, count % 2 ? SEEK_HOLE : SEEK_DATA);
    if (at < 0 && (errno != ENXIO || count % 2)) return -1;
    edges[count] = at = at < 0 ? args[2].number : at;
  }
  edges[last] = lseek(args[0].number, 0, SEEK_END);
  return count;
}

const struct binding DISK_CALLS[] = {
    {"lookUp", "bb", call_look_up},
    {"open", "bn", call_open},
    {"close", "n", call_close},
    {"inspect", "nb", call_inspect},
    {"flock", "nn", call_flock},
    {"lockBytes", "nbbb", call_lock_bytes},
    {"locate", "nnbb", call_locate},
    {"read", "nbn", call_read},
    {"readEach", "npb", call_read_each},
    {"readCached", "nbn", call_read_cached},
    {"readResident", "nbn", call_read_resident},
    {"writeEach", "npb", call_write_each},
    {"syncData", "n", call_sync_data},
    {"dropCache", "n", call_drop_cache},
    {"fallocate", "nnnn", call_fallocate},
    {"discard", "nnn", call_discard},
    {"findData", "nnnb", call_find_data},
    {0},
};
