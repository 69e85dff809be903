import type { ValueCodec } from '../../values/index.js';
import type { Fleet } from '../fleet/fleet.js';
import type { Packer } from '../fleet/packer.js';
import type { Reporter } from '../reporter.js';
import type { Flights } from './flights.js';
import type { WriteOrder } from './write-order.js';

/** What the operations of a store and its namespaces share. */
export interface Context {
  settings: { enabled: boolean };
  fleet: Fleet;
  codec: ValueCodec;
  packer: Packer;
  reporter: Reporter;
  order: WriteOrder;
  flights: Flights;
}
