//! One suite for every store.

use std::sync::Arc;

use pac_catalog::store::{ABSENT, FileStore, Page, Store, Transaction};
use pac_engine::{Config, Engine};

use crate::support::run;

async fn suite(store: Arc<dyn Store>) {
    let put = |key: &str, value: u32| Transaction::default().put(key, &value).unwrap();
    assert_eq!(store.get("a/1").await.unwrap(), None);
    assert!(store.commit(put("a/1", 1).expect("a/1", ABSENT)).await.unwrap());
    let first = store.get("a/1").await.unwrap().unwrap();
    assert!(!store.commit(put("a/2", 2).expect("a/1", ABSENT)).await.unwrap());
    assert_eq!(store.get("a/2").await.unwrap(), None, "a failed transaction writes nothing");

    assert!(store.commit(Transaction::default().delete("a/1")).await.unwrap());
    assert!(
        store
            .commit(
                put("a/1", 1).put("a/é", &3).unwrap().put("a/2", &2).unwrap().put("b", &4).unwrap()
            )
            .await
            .unwrap()
    );
    assert!(
        !store.commit(put("a/1", 9).expect("a/1", first.version)).await.unwrap(),
        "a version never returns"
    );
    let keys = async |page| {
        store.list("a/", page).await.unwrap().into_iter().map(|entry| entry.key).collect::<Vec<_>>()
    };
    assert_eq!(keys(Page::All).await, ["a/1", "a/2", "a/é"]);
    assert_eq!(
        (
            keys(Page::First(1)).await,
            keys(Page::Between("2", Page::END, 9)).await,
            keys(Page::First(0)).await
        ),
        (vec!["a/1".into()], vec!["a/2".into(), "a/é".into()], vec![])
    );

    let many = (0..300).fold(Transaction::default(), |all, index| {
        all.put(&format!("many/{index}"), &index).unwrap()
    });
    assert!(store.commit(many).await.unwrap());
    assert_eq!(store.count("many/").await.unwrap(), 300);

    let increment = |store: Arc<dyn Store>| async move {
        loop {
            let entry = store.get("b").await.unwrap().unwrap();
            if store
                .commit(
                    Transaction::default()
                        .expect("b", entry.version)
                        .put("b", &(entry.decode::<u32>().unwrap() + 1))
                        .unwrap(),
                )
                .await
                .unwrap()
            {
                return;
            }
        }
    };
    futures::future::try_join_all((0..20).map(|_| tokio::spawn(increment(Arc::clone(&store)))))
        .await
        .unwrap();
    store.compact().await.and(store.compact().await).unwrap();
    assert_eq!(store.get("b").await.unwrap().unwrap().decode::<u32>().unwrap(), 24);

    store.commit(put("format", 99)).await.unwrap();
    assert!(
        Engine::open(Config::new(store, None))
            .await
            .err()
            .unwrap()
            .to_string()
            .contains("format version 99")
    );
}

#[test]
fn the_file_store_passes_the_suite() {
    let folder = tempfile::tempdir().unwrap();
    run(suite(Arc::new(FileStore::open(folder.path()).unwrap())));
}

#[cfg(feature = "etcd")]
#[test]
fn etcd_passes_the_suite() {
    use std::process::{Child, Command, Stdio};
    struct Server(Child);
    impl Drop for Server {
        fn drop(&mut self) {
            drop((self.0.kill(), self.0.wait()));
        }
    }
    let [clients, peers] = [(); 2]
        .map(|()| std::net::TcpListener::bind("127.0.0.1:0").unwrap())
        .map(|port| format!("http://{}", port.local_addr().unwrap()));
    let folder = tempfile::tempdir().unwrap();
    let mut etcd = Command::new("etcd");
    etcd.arg("--data-dir")
        .arg(folder.path())
        .args(["--listen-client-urls", &clients, "--advertise-client-urls", &clients])
        .stderr(Stdio::null());
    etcd.args([
        "--listen-peer-urls",
        &peers,
        "--initial-advertise-peer-urls",
        &peers,
        "--initial-cluster",
        &format!("default={peers}"),
    ]);
    let Ok(_server) = etcd.spawn().map(Server) else {
        return crate::support::skip("etcd is not on the PATH");
    };
    run(async move {
        let options = pacflight_executor::EtcdOptions {
            endpoints: vec![clients],
            prefix: "/test".into(),
            ..Default::default()
        };
        let store = pacflight_scheduler::etcd_store(options).unwrap();
        for _ in 0..300 {
            if store.get("ready").await.is_ok() {
                break;
            }
            tokio::time::sleep(std::time::Duration::from_millis(100)).await;
        }
        suite(store).await;
    });
}
