// Hitachi's modular arrays: even logical devices are at home on controller 0, and odd ones on controller 1.
import { inquiryData, otherKind, type Vendor } from './vendor.js';

const LAST_DIGIT_OF_DEVICE = 47;
const CONTROLLER = 49;

export const hds: Vendor = {
  async priority(unit) {
    const data = await inquiryData(unit);
    const digit = (at: number): number => parseInt(data.toString('latin1', at, at + 1), 16);
    const sum = digit(LAST_DIGIT_OF_DEVICE) + digit(CONTROLLER);
    if (Number.isNaN(sum)) throw otherKind("Hitachi's numbers of the device and the controller");
    return 1 - (sum % 2);
  },
};
