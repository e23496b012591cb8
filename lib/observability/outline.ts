import type { RouteList } from '../broker/routes.js';
import type { Topology } from '../topology/topology.js';

/** What a broker knows of its app without a connection. */
export interface Outline {
  appName: string;
  routes: RouteList;
  topology: Topology;
  /** The methods with `@Publish`, such as `Signup.welcome`, and their outgoing routes. */
  publishers: readonly { label: string; route: string }[];
}
