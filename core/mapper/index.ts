// Mapped devices: their names, tables, suspension and events.
//
// - A device has at most one live and one inactive table, and the live one is replaced only while the device is suspended.
// - A change is recorded by `persistence` before it takes effect. One that fails changes nothing.
// - The commands on one device run one at a time.
// - No device stands on itself, and none is removed while a table or a client has it open.
export { type Intent, MappedDevice } from './devices/mapped-device.js';
export { type FactStore, lastingName, nameOfDevice, type SavedFacts } from './facts/index.js';
export { isClaim, type Span } from './tables/footprint.js';
export type { Persistence } from './persistence.js';
export { SoleWriter } from './devices/sole-writer.js';
export { type DeviceProvider, type FormerDevice, Mapper, type MapperEvent } from './mapper.js';
export { type KnownLine, MAX_TABLE_LINES, type TableRequest } from './table-builder.js';
export {
  DeviceRegistry,
  type Entry,
  lastingNamesOfFile,
  namesOfLink,
  type Place,
  placesOf,
} from './tables/device-registry.js';
export { Table, type TableLine } from './tables/table.js';
export { StandIn } from './tables/stand-in.js';
export { mappedBelow } from './devices/stacking.js';
export { ringNameOf, type Succession } from './devices/contract.js';
