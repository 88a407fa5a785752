// Linux's ioctls for zoned block devices. Positions are sectors.
#include "addon.h"
#include <errno.h>
#include <linux/blkzoned.h>
#include <sys/ioctl.h>

/** (fd). 0 for a device that has no zones. */
static int64_t call_zone_sectors(const struct argument *args) {
  uint32_t sectors;
  return ioctl(args[0].number, BLKGETZONESZ, &sectors) ? -1 : (int64_t)sectors;
}

/** (fd, first sector, into). `into` gets a `blk_zone_report`, and the result is the number of its zones. */
static int64_t call_report_zones(const struct argument *args) {
  struct blk_zone_report *report = (struct blk_zone_report *)args[2].bytes;
  if (args[2].count < sizeof *report) return errno = EINVAL, -1;
  *report = (struct blk_zone_report){.sector = args[1].number, .nr_zones = (args[2].count - sizeof *report) / sizeof *report->zones};
  return ioctl(args[0].number, BLKREPORTZONE, report) ? -1 : (int64_t)report->nr_zones;
}

/** (fd, first sector, sectors) */
static int64_t call_reset_zones(const struct argument *args) {
  struct blk_zone_range range = {args[1].number, args[2].number};
  return ioctl(args[0].number, BLKRESETZONE, &range);
}

const struct binding ZONE_CALLS[] = {
    {"zoneSectors", "n", call_zone_sectors},
    {"reportZones", "nnb", call_report_zones},
    {"resetZones", "nnn", call_reset_zones},
    {0},
};
