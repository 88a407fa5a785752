// DataCore SANsymphony: the user names the storage server to prefer.
import { inquiryData, type Vendor } from './vendor.js';

const SERVER_NAME = [112, 128] as const;
const PREFERRED = 'preferredsds=';

export const datacore: Vendor = {
  async priority(unit, args) {
    const server = (await inquiryData(unit)).toString('latin1', ...SERVER_NAME).replace(/\0.*/s, '');
    const wanted = args.find((word) => word.startsWith(PREFERRED))?.slice(PREFERRED.length) ?? '';
    // As in multipath-tools, any part of the name will do that has two characters or more.
    return Number(wanted.length > 1 && server.includes(wanted));
  },
};
