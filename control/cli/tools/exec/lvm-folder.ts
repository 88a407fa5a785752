import { existsSync, mkdirSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { at } from '../../../../core/runtime/errors.js';
import type { Folder } from '../../../system/site/folder.js';

const SETTINGS = `# LVM's settings under "dmstack exec". This file is written only when it is missing.
# There is no udev, D-Bus, dmeventd or lvmpolld for these devices.
config {
\tprofile_dir = "/etc/lvm/profile"
}
devices {
\tobtain_device_list_from_udev = 0
\tuse_devicesfile = 0
\tmultipath_wwids_file = ""
\thints = "none"
}
global {
\tuse_lvmpolld = 0
\tnotify_dbus = 0
\tevent_activation = 0
}
activation {
\tmonitoring = 0
}
`;

/** Where LVM finds its settings, and keeps its backups. */
export function lvmFolder(folder: Folder): string {
  const path = join(folder.state, 'lvm');
  const file = join(path, 'lvm.conf');
  if (existsSync(file)) return path;
  try {
    mkdirSync(path, { recursive: true });
    writeFileSync(`${file}.${process.pid}`, SETTINGS);
    renameSync(`${file}.${process.pid}`, file);
  } catch (error) {
    throw at(file, error);
  }
  return path;
}
