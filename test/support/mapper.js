import { DeviceMapper } from '../../dist/control/ioctl/client/client.js';
import { dispatch } from '../../dist/control/ioctl/server/dispatch.js';
import { systemEnvironment } from '../../dist/core/runtime/environment.js';
import { Mapper } from '../../dist/core/mapper/mapper.js';
import { TARGET_TYPES } from '../../dist/core/targets/index.js';

/** A mapper in this process, and a client that speaks ioctls to it. */
export function localMapper(
  folder = '/nowhere',
  environment = systemEnvironment({ warn() {}, info() {}, debug() {} }),
) {
  const mapper = new Mapper(environment, TARGET_TYPES, { replayBytes: 2 ** 20, indexWindow: () => undefined });
  const exchange = (frame) => dispatch(mapper, frame, { gone: Promise.resolve() });
  /** Makes a device of the test's own available to tables. */
  const attach = (number, device) =>
    mapper.registry.register(
      { number, device, kernelName: number, source: () => number, hold: () => async () => {} },
      [],
    );
  return { mapper, exchange, attach, dm: new DeviceMapper({ exchange }, () => folder) };
}
