// DataCore SANsymphony: the user names the storage server to prefer.
import { inquiryData, type Vendor } from './vendor.js';

const SERVER_NAME = [112, 128] as const;

export const datacore: Vendor = {
  async priority(unit, args) {
    const server = (await inquiryData(unit)).toString('latin1', ...SERVER_NAME).replace(/[\0 ].*/s, '');
    return Number(server !== '' && args.includes(`preferredsds=${server}`));
  },
};
