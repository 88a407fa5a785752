import { Handle } from '../../dist/core/block/handle.js';
import { createNbdServer } from '../../dist/core/protocols/nbd/index.js';
import { systemEnvironment } from '../../dist/core/runtime/environment.js';
import { FileDevice } from '../../dist/core/transports/index.js';

/** Serves an image as a program would that minds no lock. Resolves with its URI. */
export async function serveUnlocked(t, image) {
  const device = await FileDevice.open(image, { lock: false });
  const exports = { names: () => [''], open: () => ({ device, handle: new Handle(device), close() {} }) };
  const server = createNbdServer(exports, systemEnvironment({ warn() {}, info() {} }));
  await server.listen({ path: `${image}.sock` });
  t.teardown(() => server.close().then(() => device.close()));
  return `nbd+unix:///?socket=${image}.sock`;
}
