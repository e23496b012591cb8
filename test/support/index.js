// For Jest suites. Scripts import the modules one by one, since suites.js needs Jest.
export { createCertificates } from './certificates.js';
export { spawnFixture } from './fixture.js';
export { uniqueName } from './names.js';
export { connectPeer } from './peer.js';
export { freePort, isListening } from './ports.js';
export { startProxy } from './proxy.js';
export { rabbitInstalled, startCluster, startRabbit } from './rabbit-node.js';
export { rabbitAtLeast, rabbitRelease } from './releases.js';
export { startScriptedServer } from './scripted-server.js';
export { startServerProcess } from './server-process.js';
export { describePrivateRabbit, describeRabbit, rabbitUrl } from './suites.js';
export { deferred, until } from './wait.js';
